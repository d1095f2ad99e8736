"""Lay a page on its form: roughly by landmarks, and then exactly by the printed rules.

Rules look alike, so a point of one is sought only once its place is known better than the gap to
the next rule. The bend is a Gaussian process, whose variance says when that is. So the fit grows
outward from the landmarks, and does not slip by a row.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
import scipy
from jaxtyping import Bool, Float

from hwrjax.errors import HwrjaxError
from hwrjax.formats.layout import Points
from hwrjax.forms.template import (
    LANDMARK_SIDE,
    LEVEL,
    RESET_KNOTS,
    UPRIGHT,
    Landmarks,
    Marks,
    Probes,
    Template,
    Warp,
    basis,
    corners_of,
    grown,
    landmarks_of,
    marks_of,
    probes_of,
    projected,
    resized,
    ridges_of,
    rule_ridges,
    runs_of,
)

_RATIO, _FEWEST_MATCHES = 0.85, 8
_MARGIN, _REACH, _ROUNDS = 80, 60, 20
_LANDMARK_NOISE, _RULE_NOISE, _COMPANY = 4.0, 1.5, 200
"""Pixels."""
_FAINTEST_RULE, _MOST_STRAIN = 12, 0.3
_RULES_FOUND, _PRINT_FOUND = 0.7, 0.6
_CLEARLY = 0.8
_TILE, _TILE_SLACK = 72, 14


class _Matches(NamedTuple):
    """Landmarks of the canvas, the page's that resemble them, and the turn between the two."""

    own: Points
    theirs: Points
    turns: Float[np.ndarray, " points"]


class _Agreement(NamedTuple):
    """The share of the form's rules that a laid page has, and how alike their print is."""

    rules: float
    printing: float

    @property
    def is_enough(self) -> bool:
        return self.rules >= _RULES_FOUND and self.printing >= _PRINT_FOUND


class Laying(NamedTuple):
    """Which of the form's pages a sheet is, where it lies, and whether all of it fits well."""

    page: int
    warp: Warp
    is_clear: bool


def register(templates: Sequence[Template], grey: Marks, *, hastily: bool = False) -> Laying:
    """Raises an error, which lacks the scan's name, if it holds no copy of any of these pages."""
    fits: list[tuple[_Agreement, int, Warp]] = []

    def fit(page: int, start: Warp, matches: _Matches, inliers: np.ndarray) -> _Agreement:
        warp = _bent(templates[page], grey, start, matches, inliers)
        fits.append((_agreement(templates[page], warp, grey), page, warp))
        return fits[-1][0]

    def best() -> Laying | None:
        if not (enough := [one for one in fits if one[0].is_enough]):
            return None
        agreement, page, warp = max(enough, key=lambda one: sum(one[0]))
        return Laying(page, warp, min(agreement) > _CLEARLY)

    # A sheet that fills little of a photo needs the closer look.
    for side in (LANDMARK_SIDE, 2 * LANDMARK_SIDE)[: 1 if hastily else 2]:
        landmarks = landmarks_of(grey, side)
        for has_twins in (False, True):
            for page, template in enumerate(templates):
                matches = _matched(template.landmarks, landmarks, has_twins)
                for start, inliers in _rough_warps(matches, template, grey):
                    if min(fit(page, start, matches, inliers)) > _CLEARLY:
                        break
            if found := best():
                return found
        if any(one[0].printing > _CLEARLY for one in fits):
            break
    for page, template in enumerate(() if hastily else templates):
        for start in grid_warps(template, grey):
            # The guess itself holds the middle of the sheet, from which the fit grows.
            middle = template.size * (0.5 + 0.1 * (corners_of((-1, -1, 1, 1))))
            fit(page, start, _Matches(middle, start(middle), np.zeros(4)), np.full(4, 0.1))
    if found := best():
        return found
    cause = "too little of the form's print was found on it"
    if fits and (nearest := max((one[0] for one in fits), key=sum)).printing >= _PRINT_FOUND:
        cause = f"it has only {nearest.rules:.0%} of the form's rules"
    raise HwrjaxError(
        f"cannot be laid on the form, as {cause}. If it is no other form, scan it again, whole "
        "and flat."
    )


def _matched(own: Landmarks, theirs: Landmarks, has_twins: bool) -> _Matches:
    """Where a scan has several copies, none of its landmarks is clearly the nearest."""
    asked, among = (theirs, own) if has_twins else (own, theirs)
    pairs = np.zeros((0, 2), int)
    if len(asked.points) and len(among.points) > 1:
        nearest = cv2.BFMatcher().knnMatch(asked.descriptors, among.descriptors, k=2)
        clear = sorted(
            (a for a, b in nearest if a.distance < _RATIO * b.distance), key=lambda a: a.distance
        )
        pairs = np.array([(one.queryIdx, one.trainIdx) for one in clear], int).reshape(-1, 2)
        # Many landmarks that match a single one would agree on shrinking the form to a point.
        pairs = pairs if has_twins else pairs[np.sort(np.unique(pairs[:, 1], return_index=True)[1])]
    first, second = pairs.T[:: -1 if has_twins else 1]
    return _Matches(
        own.points[first], theirs.points[second], theirs.angles[second] - own.angles[first]
    )


def _rough_warps(
    matches: _Matches, template: Template, grey: Marks
) -> Iterator[tuple[Warp, Bool[np.ndarray, " points"]]]:
    """Guesses, each with the matches that bear it out. That with the most comes first."""
    if len(matches.own) < _FEWEST_MATCHES:
        return
    # The right matches all turn alike.
    votes = [np.cos(np.radians(matches.turns - turn)) > 0.9 for turn in range(0, 360, 10)]
    first = max(votes, key=np.sum)
    second = max((vote for vote in votes if not (vote & first).any()), key=np.sum, default=~first)
    tolerance, guesses = 0.008 * grey.size**0.5, []
    for left in (first.copy(), second.copy()):
        for _ in range(2):
            if left.sum() < _FEWEST_MATCHES:
                break
            fits = [
                (
                    left
                    & (np.hypot(*(projected(one, matches.own) - matches.theirs).T) < tolerance),
                    one,
                )
                for one in _homographies(
                    matches.own[left], matches.theirs[left], template, tolerance
                )
                if _is_plausible(one, template.size, grey)
            ]
            if not fits:
                break
            inliers, homography = max(fits, key=lambda fit: fit[0].sum())
            guesses.append((Warp(homography, template.size), _in_company(matches.own, inliers)))
            left &= ~inliers
    guesses.sort(key=lambda guess: -guess[1].sum())
    for guess in guesses[:3]:
        if guess[1].sum() >= max(_FEWEST_MATCHES, 0.6 * guesses[0][1].sum()):
            yield guess


def _in_company(points: Points, inliers: np.ndarray) -> Bool[np.ndarray, " points"]:
    """A match that stands alone may fit by chance, anywhere along a rule."""
    company = scipy.spatial.KDTree(points[inliers]).query_ball_point(
        points, _COMPANY, return_length=True
    )
    kept = inliers & (company > 2)
    return kept if kept.sum() >= _FEWEST_MATCHES else inliers


def _homographies(
    own: Points, theirs: Points, template: Template, tolerance: float
) -> Iterator[np.ndarray]:
    similarity, _ = cv2.estimateAffinePartial2D(
        own, theirs, ransacReprojThreshold=tolerance, maxIters=5000
    )
    if similarity is not None:
        yield np.vstack([similarity, [0, 0, 1]])
    homography, inliers = cv2.findHomography(own, theirs, cv2.USAC_ACCURATE, tolerance)
    if homography is not None and inliers.sum() >= 2 * _FEWEST_MATCHES:
        # Landmarks in a heading alone say nothing of the perspective below it.
        low, high = np.percentile(own[inliers.ravel() > 0], (10, 90), axis=0)
        if ((high - low) / template.size).min() > 0.25:
            yield homography


def _is_plausible(homography: np.ndarray, size: np.ndarray, grey: Marks) -> bool:
    """Whether the sheet faces the camera, and has a size at which it could be read."""
    corners = corners_of((0, 0, *size))
    depths = (corners @ homography[2, :2] + homography[2, 2]) * np.sign(homography[2, 2])
    if not depths.min() > 0.4 * depths.max():
        return False
    area = cv2.contourArea(projected(homography, corners).astype(np.float32), oriented=True)
    return 0.03 < area / grey.size < 4


def _bent(
    template: Template, grey: Marks, start: Warp, matches: _Matches, inliers: np.ndarray
) -> Warp:
    marks = marks_of(start.laid(grey, margin=_MARGIN))
    ridges = [ridges_of(marks, direction, 35) for direction in (LEVEL, UPRIGHT)]
    shifts = projected(np.linalg.inv(start.homography), matches.theirs) - matches.own
    probes, count = template.probes, len(shifts)
    terms = [basis(np.vstack([matches.own, probes.points]), start.size, axis) for axis in (0, 1)]
    # A level rule tells only y, and an upright one only x.
    across = np.eye(2)[1 - probes.directions]
    for axis in (0, 1):
        # Only a rule can show that the print was set differently. A false landmark must not.
        resets = terms[axis][:, -RESET_KNOTS:]
        resets *= resets[count:][across[:, axis] > 0].max(0, initial=0) > 0.5 * resets.max()
    seen = np.vstack([shifts, np.zeros_like(across)])
    trust = np.zeros_like(seen)
    trust[:count] = inliers[:, None] / _LANDMARK_NOISE**2
    for done in range(_ROUNDS + 1):
        fits = [_posterior(terms[axis], seen[:, axis], trust[:, axis]) for axis in (0, 1)]
        weights, bends, doubts = (np.array(part) for part in zip(*fits, strict=True))
        bends, doubts = bends.T, doubts.T
        misses = (shifts - bends[:count]) / np.hypot(doubts[:count], _LANDMARK_NOISE)
        misses = (misses**2).sum(1, keepdims=True)
        is_sure = doubts[:count].max(1, keepdims=True) < 2 * _LANDMARK_NOISE
        is_trusted = (misses < 12) * np.where(inliers[:, None] > 0, inliers[:, None], is_sure)
        trust[:count] = is_trusted / (1 + misses / 2) / _LANDMARK_NOISE**2
        if not len(across):
            continue
        doubt = (doubts[count:] * across).sum(1)
        reach = np.hypot(doubt, 9 if done < _ROUNDS - 2 else 5)
        offsets, found = _nearest_ridges(ridges, probes.points + bends[count:], across, reach)
        risk = doubt / probes.clearances
        is_ripe = risk <= max(0.08, np.quantile(risk, min(1, (done + 1) / (_ROUNDS - 3))))
        seen[count:] = bends[count:] + offsets[:, None]
        spread = np.hypot(doubt, 2 * _RULE_NOISE)
        weight = found * is_ripe / (1 + (offsets / spread) ** 2) / _RULE_NOISE**2
        trust[count:] = across * weight[:, None]
    points, slack = np.vstack([matches.own, probes.points]), 0.04 * start.size
    held = [points[used] if used.any() else points for used in (trust > 0).T]
    extents = [
        (np.percentile(own, 1, 0) - slack, np.percentile(own, 99, 0) + slack) for own in held
    ]
    return start._replace(weights=weights, seen=np.array(extents))


def _posterior(terms: np.ndarray, seen: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, ...]:
    """Bayesian linear regression: the weights, and each point's mean and standard deviation."""
    used = trust > 0
    weighted = terms[used].T * trust[used]
    covariance = np.linalg.inv(weighted @ terms[used] + np.eye(terms.shape[1]))
    weights = covariance @ (weighted @ seen[used])
    return weights, terms @ weights, np.sqrt((terms @ covariance * terms).sum(1).clip(0))


def _nearest_ridges(
    ridges: list[Marks], points: Points, across: Points, reach: Float[np.ndarray, " points"]
) -> tuple[Float[np.ndarray, " points"], Bool[np.ndarray, " points"]]:
    """How far across each point its likeliest rule lies, and whether there is one."""
    steps = np.arange(-_REACH, _REACH + 1)
    grid = (points[:, None] + steps[:, None] * across[:, None] + _MARGIN).astype(np.float32)
    level, upright = (cv2.remap(one, grid, None, cv2.INTER_LINEAR) for one in ridges)  # type: ignore[call-overload]
    cuts = np.where(across[:, 1:] > 0, level, upright).astype(np.float32)
    is_peak = (cuts >= cv2.dilate(cuts, np.ones((1, 5), np.uint8))) & (cuts > _FAINTEST_RULE)
    scores = is_peak * cuts * np.exp(-0.5 * (steps / reach[:, None]) ** 2)
    offsets = steps[scores.argmax(1)]
    return offsets.astype(float), (scores.max(1) > 0) & (abs(offsets) < 3 * reach)


def _agreement(template: Template, warp: Warp, grey: Marks) -> _Agreement:
    marks = marks_of(warp.laid(grey))
    shares, ruled = [1.0], np.zeros_like(marks)
    for direction in (LEVEL, UPRIGHT):
        points = template.probes.points[template.probes.directions == direction]
        x, y = points.astype(int).T
        if len(x) >= 20:
            near = cv2.dilate(ridges_of(marks, direction, 35), np.ones((7, 7), np.uint8))
            # With enough force, some rules of any form can be pulled onto those of another.
            step = 20 * np.eye(2)[1 - direction]
            bends = [warp.bend(points + way * step) @ step / (step @ step) for way in (-1, 0, 1)]
            is_easy = abs(np.diff(bends, axis=0)).max(0) < _MOST_STRAIN
            shares.append(float((is_easy & (near[y, x] > _FAINTEST_RULE)).mean()))
        ruled = np.maximum(ruled, runs_of(marks, direction, 61))
    kept = ~grown(template.rules[LEVEL] | template.rules[UPRIGHT], 3) & ~template.answers
    own = cv2.GaussianBlur(template.marks * kept, (0, 0), 2)[::2, ::2]
    theirs = cv2.GaussianBlur(cv2.subtract(marks, ruled) * ~template.answers, (0, 0), 2)[::2, ::2]
    tile, slack = _TILE // 2, _TILE_SLACK // 2
    theirs, likenesses = np.pad(theirs, slack), []
    for row, column in np.ndindex(len(own) // tile, own.shape[1] // tile):
        patch = own[row * tile :, column * tile :][:tile, :tile]
        if (patch > 30).mean() > 0.04:
            around = theirs[row * tile :, column * tile :][: tile + 2 * slack, : tile + 2 * slack]
            likenesses.append(cv2.matchTemplate(around, patch, cv2.TM_CCOEFF_NORMED).max())
    printing = np.mean(likenesses) if len(likenesses) > 3 else min(shares)
    return _Agreement(min(shares), float(printing))


# Guess where a form lies from its rules alone, for a copy that was printed in another type.


_BIN = 4
_SCALES = np.geomspace(0.45, 1.35, 180)
_MOST_ASPECT, _LEAST_LIKENESS = 1.2, 0.6
_FEWEST_PROBES = 20

Profile = Float[np.ndarray, " bins"]


def grid_warps(template: Template, grey: Marks) -> Iterator[Warp]:
    """Each way up in which the rules are spaced as the form's, and the next best slip by a row."""
    if np.bincount(template.probes.directions, minlength=2).min() < _FEWEST_PROBES:
        return
    scale = (template.grey.size / grey.size) ** 0.5
    marks = marks_of(resized(grey, scale))
    turn = np.vstack([cv2.getRotationMatrix2D((0, 0), _tilt(marks), 1), [0, 0, 1]])
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * marks.shape[::-1] @ turn[:2, :2].T
    turn[:2, 2] = -corners.min(0)
    size = np.ptp(corners, axis=0).astype(int)
    found = probes_of(rule_ridges(cv2.warpAffine(marks, turn[:2], size.tolist())))
    to_page = np.diag([1 / scale, 1 / scale, 1]) @ np.linalg.inv(turn)
    for _ in range(4):
        (across, x_likeness, xs), (down, y_likeness, ys) = (
            _best_fits(_profile(template.probes, one, template.size), _profile(found, one, size))
            for one in (UPRIGHT, LEVEL)
        )
        is_even = abs(np.log(across / down)) < np.log(_MOST_ASPECT)
        if is_even and min(x_likeness, y_likeness) > _LEAST_LIKENESS:
            for x, y in [*((xs[0], y) for y in ys), *((x, ys[0]) for x in xs[1:])]:
                yield Warp(to_page @ [[across, 0, x], [0, down, y], [0, 0, 1]], template.size)
        points = np.column_stack([found.points[:, 1], size[0] - found.points[:, 0]])
        found = found._replace(points=points, directions=1 - found.directions)
        to_page, size = to_page @ [[0, -1, size[0]], [1, 0, 0], [0, 0, 1]], size[::-1]


def _tilt(marks: Marks) -> float:
    """The commonest direction of straight lines, in degrees from -45 to 45."""
    thin = (resized(marks, 0.5) > 25).astype(np.uint8)
    lines = cv2.HoughLinesP(thin, 1, np.pi / 720, 150, minLineLength=200, maxLineGap=3)
    if lines is None:
        return 0.0
    runs = np.diff(lines.reshape(-1, 2, 2), axis=1)[:, 0] @ [1, 1j]
    return float(np.angle((abs(runs) * np.exp(4j * np.angle(runs))).sum(), deg=True)) / 4


def _profile(probes: Probes, direction: int, size: np.ndarray) -> Profile:
    """How much rule there is at each distance across."""
    places = probes.points[probes.directions == direction, 1 - direction]
    counts = np.bincount((places // _BIN).astype(int), minlength=size[1 - direction] // _BIN + 1)
    return cv2.GaussianBlur(counts.astype(np.float32)[None], (0, 1), 2)[0]


def _best_fits(own: Profile, theirs: Profile) -> tuple[float, float, list[float]]:
    """The best scale, its cosine, and the shifts in pixels that come close to that."""
    best = (0.0, 1.0, np.zeros(1), 0)
    for scale in _SCALES:
        scaled = np.interp(np.arange(len(own) * scale) / scale, np.arange(len(own)), own)
        norm = np.linalg.norm(scaled) * np.linalg.norm(theirs) + 1e-9
        likeness = np.correlate(theirs, scaled, "full") / norm
        if likeness.max() > best[0]:
            best = (likeness.max(), scale, likeness, len(scaled) - 1)
    most, scale, likeness, zero = best
    is_peak = likeness >= cv2.dilate(likeness[None], np.ones((1, 9), np.uint8))[0]
    peaks = sorted(np.flatnonzero(is_peak & (likeness >= 0.9 * most)), key=lambda at: -likeness[at])
    return scale, most, [float(_BIN * (at - zero)) for at in peaks[:3]]
