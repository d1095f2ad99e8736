"""Train the line finder's head: python -m experiments.train_lines PAGES FONTS

PAGES is a folder of pages with baselines in PAGE XML or ALTO. The detector stays as it is, so its
features are computed once for each tile.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from wordfreq import top_n_list

from experiments.synthetic.glyphs import find_fonts
from experiments.synthetic.pages import random_page
from hwrjax.line_finder.detector import DILATIONS, STRIDE, Layer, detect, mark_lines
from hwrjax.line_finder.maps import HEAD_FILE, LINE_HEIGHT, TILE, detector_weights, save_layers
from hwrjax.pages.scoring import TrueLine, read_true_pages, true_lines

_TILES_A_PAGE, _SYNTHETIC_PAGES, _SHARE_UPSIDE_DOWN = 6, 110, 0.12
_STEPS, _BATCH, _CROP = 6000, 2, 64
_FINE, _COARSE = 20, 32
_CELLS = TILE // STRIDE


class Tile(NamedTuple):
    """Features, and a target and a weight for each cell of each map."""

    fine: np.ndarray
    coarse: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def main() -> None:
    """Write the bundled head."""
    random = np.random.default_rng(0)
    tiles = list(make_tiles(Path(sys.argv[1]), Path(sys.argv[2]), random))
    save_layers(fit(tiles, random), HEAD_FILE, np.float32)


def make_tiles(pages: Path, fonts: Path, random: np.random.Generator) -> Iterator[Tile]:
    """Several from each real page, twice as many from a table, and one from each synthetic page."""
    for page in read_true_pages(pages):
        pixels, lines = page.image.load()[0], true_lines(page)
        lines = [line for line in lines if len(line.baseline) > 1 and len(line.outline) > 2]
        for _ in range(_TILES_A_PAGE * (bool(lines) + (len(lines) > 80))):
            yield _tile(pixels, lines, random)
    faces = find_fonts(fonts)
    for number in range(_SYNTHETIC_PAGES):
        words = top_n_list(("en", "de", "fr")[number % 3], 5000)
        yield _tile(*random_page(faces, words, random), random)


def fit(tiles: list[Tile], random: np.random.Generator, steps: int = _STEPS) -> list[Layer]:
    """AdamW on random crops. The features' means and spreads end up in the first two layers."""
    sample = [np.stack(part).astype("f") for part in list(zip(*tiles[::16], strict=True))[:2]]
    scales = [(part.mean((0, 1, 2)), part.std((0, 1, 2)) + 1e-3) for part in sample]
    shapes = [(1, 72, _FINE), (1, 96, _COARSE), *[(3, _COARSE, _COARSE)] * len(DILATIONS)]
    shapes += [(1, _FINE, _COARSE), (3, _FINE, _FINE), (3, _FINE, _FINE), (1, _FINE, 5)]
    weights = [
        Layer(jnp.asarray(random.normal(0, 0.6 / k / n**0.5, (k, k, n, m)), "f"), jnp.zeros(m))
        for k, n, m in shapes
    ]
    weights[-1] = weights[-1]._replace(bias=jnp.array([-2.0, -4.0, 1.7, 0.8, 0.0]))
    schedule = optax.warmup_cosine_decay_schedule(0, 3e-3, steps // 20, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=0.03))

    def unscaled(weights: list[Layer]) -> list[Layer]:
        first = [
            Layer(kernel / spread[:, None], bias - (mean / spread) @ kernel[0, 0])
            for (kernel, bias), (mean, spread) in zip(weights, scales, strict=False)
        ]
        return first + weights[2:]

    @jax.jit
    def step(weights: list[Layer], state: optax.OptState, batch: Tile) -> tuple:
        gradient, losses = jax.grad(lambda w: _loss(unscaled(w), batch), has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, losses

    state, recent = optimiser.init(weights), []
    for number in range(1, steps + 1):
        crops = [_crop(tiles[index], random) for index in random.integers(len(tiles), size=_BATCH)]
        weights, state, losses = step(
            weights, state, Tile(*map(np.stack, zip(*crops, strict=True)))
        )
        recent.append(np.asarray(losses))
        if number % 250 == 0:
            print(number, np.mean(recent[-250:], axis=0).round(4), flush=True)
    return unscaled(weights)


def _loss(weights: list[Layer], batch: Tile) -> tuple[Float[Array, ""], Float[Array, " 5"]]:
    fine, coarse, targets, counted = (jnp.asarray(part, jnp.float32) for part in batch)
    # Under vmap, XLA takes four times as long over these convolutions' gradients.
    maps = jnp.stack([mark_lines(weights, *one) for one in zip(fine, coarse, strict=True)])
    is_height = jnp.array([False, False, True, True, False])
    errors = jnp.where(
        is_height, abs(maps - targets), optax.sigmoid_binary_cross_entropy(maps, targets.clip(0, 1))
    )
    losses = (errors * counted).mean((0, 1, 2))
    return losses @ jnp.array([1, 2, 0.7, 0.35, 0.25]), losses


def _crop(tile: Tile, random: np.random.Generator) -> Tile:
    row, column = random.integers((_CELLS - _CROP) // 2 + 1, size=2)
    fine = np.s_[2 * row : 2 * row + _CROP, 2 * column : 2 * column + _CROP]
    coarse = tile.coarse[row : row + _CROP // 2, column : column + _CROP // 2]
    return Tile(tile.fine[fine], coarse, tile.targets[fine], tile.weights[fine])


def _tile(pixels: np.ndarray, lines: list[TrueLine], random: np.random.Generator) -> Tile:
    """A square around a random line, at a random size and tilt, in a random light."""
    usual = np.median([sum(_heights(line)) for line in lines])
    scale = LINE_HEIGHT / usual * np.exp(random.normal(0, random.choice([0.2, 0.2, 0.5])))
    centre = random.dirichlet((1, 1)) @ lines[random.integers(len(lines))].baseline[[0, -1]]
    centre = 0.75 * centre + 0.25 * np.array(pixels.shape[1::-1]) / 2
    flipped = random.random() < _SHARE_UPSIDE_DOWN
    move = cv2.getRotationMatrix2D(tuple(centre), random.normal(0, 4) + 180 * flipped, scale)
    move[0] *= random.uniform(0.85, 1.15)
    move[:, 2] = move[:, 2] + random.normal(TILE / 2, TILE / 10, 2) - move @ (*centre, 1)
    smooth = cv2.GaussianBlur(pixels, (0, 0), random.uniform(0.2, 0.6) / scale)
    image = cv2.warpAffine(smooth, move, (TILE, TILE), borderMode=cv2.BORDER_REPLICATE)
    found = jax.jit(detect)(detector_weights(), _relit(np.atleast_3d(image), random))

    def cells(points: np.ndarray) -> np.ndarray:
        return (points @ move[:, :2].T + move[:, 2] + 0.5) / STRIDE - 0.5

    text = cv2.resize(np.asarray(found.text), (_CELLS, _CELLS), interpolation=cv2.INTER_AREA)
    moved = [TrueLine(cells(line.outline), cells(line.baseline), "") for line in lines]
    targets, weights = _targets(moved, text > 0.5, flipped)
    return Tile(*(np.asarray(x, np.float16) for x in (found.fine, found.coarse, targets, weights)))


def _relit(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    lit = np.broadcast_to(image, (TILE, TILE, 3)).astype("f")
    if random.random() < 0.3:
        lit = lit.mean(2, keepdims=True).repeat(3, 2)
    lit = (lit - np.median(lit)) * random.uniform(0.6, 1.4) + np.median(lit) + random.normal(0, 15)
    if random.random() < 0.3:
        shadow = cv2.resize(
            random.normal(0, 4, (3, 3)), (TILE, TILE), interpolation=cv2.INTER_CUBIC
        )
        lit *= 0.75 + 0.25 * np.tanh(shadow)[..., None]
    lit = lit * random.uniform(0.92, 1.08, 3) + random.normal(0, random.uniform(0, 4), lit.shape)
    return np.clip(255 - lit if random.random() < 0.03 else lit, 0, 255).astype(np.uint8)


def _targets(lines: list[TrueLine], text: np.ndarray, flipped: bool) -> np.ndarray:
    targets, weights = maps = np.zeros((2, _CELLS, _CELLS, 5), "f")
    rows, columns = np.mgrid[:_CELLS, :_CELLS]
    marked = np.zeros(text.shape, np.uint8)
    for line in lines:
        first, last = line.baseline[[0, -1]] * (-1 if flipped else 1)
        if last[0] - first[0] <= 1.5 * abs(last[1] - first[1]):
            continue
        cv2.fillPoly(marked, [line.outline.round().astype(np.int32)], (1,))
        if flipped:
            continue
        ascent, descent = _heights(line)
        height = ascent + descent
        below = rows - np.interp(columns[0], *line.baseline.T)
        along = np.clip(np.minimum(columns - first[0], last[0] - columns) + 0.5, 0, 1)
        ridge = along * np.exp(-0.5 * (below / max(0.75, 0.08 * height)) ** 2)
        targets[..., 0] = np.maximum(targets[..., 0], ridge)
        for x, y in (first, last):
            distance = np.hypot(columns - x, rows - y) / max(1.1, 0.14 * height)
            targets[..., 1] = np.maximum(targets[..., 1], np.exp(-0.5 * distance**2))
        near = (along > 0) & (abs(below) < max(1, 0.2 * height))
        targets[near, 2:4], weights[near, 2:4] = np.log([ascent, descent]), 1
    # Print, stamps and notes in the margin are often left unmarked, and are no proof of no line.
    unmarked = text & ~cv2.dilate(marked, np.ones((3, 3))).astype(bool)
    unknown = cv2.dilate(unmarked.astype(np.uint8), np.ones((7, 7))) > marked
    weights[..., :2] = ~unknown[..., None] & (not flipped)
    targets[..., 4] = flipped
    weights[..., 4] = (text & (marked > 0)) * (2 if flipped else 2 * _SHARE_UPSIDE_DOWN)
    return maps


def _heights(line: TrueLine) -> tuple[float, float]:
    """How far the outline reaches above and below the baseline, but for its longest strokes."""
    corners = np.concatenate([line.outline, line.outline[:1]])
    walked = np.concatenate([[0], np.cumsum(abs(np.diff(corners[:, 0])) + 1e-6)])
    x, y = (np.interp(np.linspace(0, walked[-1], 200), walked, axis) for axis in corners.T)
    below = y - np.interp(x, *line.baseline[line.baseline[:, 0].argsort()].T)
    top, bottom = np.percentile(below, (10, 90))
    return max(-top, 0.3 * (bottom - top), 0.5), max(bottom, 0.1 * (bottom - top), 0.2)


if __name__ == "__main__":
    main()
