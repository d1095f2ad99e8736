"""How is the small line finder made? It learns to draw the maps of the pretrained one.

Run `python -m experiments.distil_finder WORK FOLDER...` with folders of upright pages, which need
no labels. WORK keeps the teacher's maps and a checkpoint, so a stopped run goes on.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, UInt8

from hwrjax.formats.images import read_image
from hwrjax.line_finder.detector import SHAPES, STRIDE, Layer, contrast_of, mark_page
from hwrjax.line_finder.maps import (
    LINE_HEIGHT,
    OVERLAP,
    SMALL_FILE,
    TILE,
    detector_weights,
    line_finder,
    look_at,
    save_layers,
)
from hwrjax.storage.tensors import read_tensors, write_tensors

_STEPS, _CROPS, _WIDTH, _HEIGHT = 5000, 4, 320, 160
_SHARE_UPSIDE_DOWN, _SHARE_SIDEWAYS = 0.16, 0.07
_LONGEST_SIDE = 3 * TILE - 2 * OVERLAP
_IMPORTANCE = np.array([0.6, 1.5, 2.5, 0.7, 0.35, 0.25], "f")


class TaughtPage(NamedTuple):
    """A page at the size that suits the teacher, and the teacher's first five `Maps`."""

    grey: UInt8[np.ndarray, "height width"]
    maps: Float[np.ndarray, "rows columns 5"]


def main() -> None:
    """Write the bundled weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--steps", type=int, default=_STEPS)
    arguments = parser.parse_args()
    # Without the teacher's weights this fails, where `look_at` would fall back on the pupil.
    detector_weights()
    arguments.work.mkdir(parents=True, exist_ok=True)
    pages = [
        _taught(file, arguments.work / f"{number}-{file.stem}.safetensors")
        for number, folder in enumerate(arguments.folders)
        for file in sorted(folder.glob("*.jpg"))
    ]
    checkpoint = arguments.work / f"checkpoint-{arguments.steps}.safetensors"
    save_layers(fit(pages, arguments.steps, checkpoint), SMALL_FILE)


def fit(pages: list[TaughtPage], steps: int, checkpoint: Path) -> list[Layer]:
    """Muon (Jordan et al., 2024) on stacks of random crops."""
    random = np.random.default_rng(0)
    matrices = [
        Layer(
            jnp.asarray(random.normal(0, 0.8 / k / n**0.5, (k * k * n, m)), "f"),
            jnp.asarray(np.zeros(m, "f")),
        )
        for k, n, m in SHAPES
    ]
    matrices[-1] = Layer(0.1 * matrices[-1].kernel, jnp.array([-1.0, -2.5, -4.0, 1.7, 0.8, 0.0]))
    rate = optax.join_schedules(
        [optax.linear_schedule(0, 0.012, 50), optax.linear_schedule(0.012, 1e-4, steps - 50)], [50]
    )
    optimiser = optax.chain(
        optax.clip_by_global_norm(1),
        optax.contrib.muon(rate, weight_decay=0.02, adam_learning_rate=lambda n: rate(n) / 3),
    )

    @jax.jit
    def step(matrices: list[Layer], state: Any, *batch: Array) -> tuple:
        gradient, losses = jax.grad(_loss, has_aux=True)(matrices, *batch)
        updates, state = optimiser.update(gradient, state, matrices)
        return optax.apply_updates(matrices, updates), state, losses

    state, done, recent = jax.jit(optimiser.init)(matrices), 0, []
    if checkpoint.exists():
        arrays, done = read_tensors(checkpoint, "checkpoint", 1)
        structure = jax.tree.structure((matrices, state))
        matrices, state = jax.tree.unflatten(structure, [arrays[key] for key in sorted(arrays)])
    for number in range(done + 1, steps + 1):
        random = np.random.default_rng(number)
        crops = [_crop(pages[index], random) for index in random.integers(len(pages), size=_CROPS)]
        batch = map(np.concatenate, zip(*crops, strict=True))
        matrices, state, losses = step(matrices, state, *batch)
        recent.append(np.asarray(losses))
        if number % 250 == 0:
            print(number, np.mean(recent[-250:], axis=0).round(4), flush=True)
            leaves = enumerate(jax.tree.leaves((matrices, state)))
            write_tensors(checkpoint, "checkpoint", 1, {f"{n:03}": x for n, x in leaves}, number)
    return _as_kernels(matrices)


def _taught(file: Path, kept: Path) -> TaughtPage:
    if not kept.exists():
        pixels = read_image(file, 0)
        scale = 960 / max(pixels.shape)
        middle = look_at(_middle(pixels, round((TILE - 2) / scale)), line_finder(), scale).maps
        heights = (middle.ascent + middle.descent)[middle.baseline > 0.25]
        scale *= LINE_HEIGHT / STRIDE / np.median(heights) if heights.size else 1
        view = look_at(_middle(pixels, int((_LONGEST_SIDE - 2) / scale)), line_finder(), scale)
        grey = cv2.cvtColor(view.pixels, cv2.COLOR_RGB2GRAY)
        write_tensors(kept, "page", 1, {"grey": grey, "maps": np.dstack(view.maps[:5])}, {})
    return TaughtPage(**read_tensors(kept, "page", 1)[0])


def _middle(pixels: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(0, (own - side) // 2) for own in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _as_kernels(matrices: list[Layer]) -> list[Layer]:
    return [
        Layer(kernel.reshape(k, k, n, m), bias)
        for (kernel, bias), (k, n, m) in zip(matrices, SHAPES, strict=True)
    ]


def _loss(
    matrices: list[Layer], contrast: Array, targets: Array, counted: Array
) -> tuple[Float[Array, ""], Float[Array, " 6"]]:
    drawn = mark_page(_as_kernels(matrices), contrast)
    is_height = jnp.array([False, False, False, True, True, False])
    errors = jnp.where(
        is_height, abs(drawn - targets), optax.sigmoid_binary_cross_entropy(drawn, targets)
    )
    losses = (errors * counted).mean((0, 1))
    return losses @ _IMPORTANCE, losses


def _crop(page: TaughtPage, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A part of a page at a random size and tilt, its targets, and how much each of them counts."""
    way = random.random()
    flipped, sideways = way < _SHARE_UPSIDE_DOWN, way > 1 - _SHARE_SIDEWAYS
    angle = random.normal(0, 3.5) + 180 * flipped
    if sideways:
        angle += random.choice([-1, 1]) * min(90, random.uniform(15, 165))
    scale = np.exp(random.normal(0, random.choice([0.15, 0.15, 0.2, 0.55]))).clip(0.3, 3)
    # Of two places the one with more writing, or most crops would show little.
    places = random.integers(page.maps.shape[:2], size=(2, 2))
    row, column = max(places, key=lambda at: _middle_of(page.maps[..., 0], *at).mean())
    move = cv2.getRotationMatrix2D((0, 0), angle, scale)
    move[0] = move[0] * random.uniform(0.8, 1.25) + move[1] * random.normal(0, 0.12)
    move[:, 2] = (_WIDTH / 2, _HEIGHT / 2) - move[:, :2] @ (STRIDE * column, STRIDE * row)
    grey, shrunk = page.grey, move.copy()
    if scale < 0.65:
        grey, shrunk[:, :2] = cv2.pyrDown(grey), 2 * move[:, :2]
    paper = float(np.median(grey[::16, ::16])) if random.random() < 0.7 else random.uniform(0, 255)
    grey = cv2.warpAffine(grey, shrunk, (_WIDTH, _HEIGHT), borderValue=(paper,))
    centre = (STRIDE - 1) / 2
    move[:, 2] = (move @ (centre, centre, 1) - centre) / STRIDE
    size = (_WIDTH // STRIDE, _HEIGHT // STRIDE)
    text, baseline, end, ascent, descent = (
        cv2.warpAffine(own, move, size) for own in np.moveaxis(page.maps, -1, 0)
    )
    upright, ones = not (flipped or sideways), np.ones_like(text)
    heights = [np.log(np.maximum(scale * own, 0.2)) for own in (ascent, descent)]
    targets = np.dstack([text, baseline * upright, end * upright, *heights, flipped * ones])
    marks = ones * (upright or 0.3 * (sideways and abs(angle) > 35))
    sized = np.maximum(baseline > 0.15, 0.2 * (text > 0.7))
    turned = text * (2 if flipped else 2 * _SHARE_UPSIDE_DOWN * upright)
    counted = np.dstack([ones, marks, marks, sized * upright, sized * upright, turned])
    # Beyond these rows lies another crop.
    counted[[0, 1, -2, -1]] = 0
    return contrast_of(_reinked(grey, random)), targets.astype("f"), counted.astype("f")


def _middle_of(cells: np.ndarray, row: int, column: int) -> np.ndarray:
    return cells[max(row - 12, 0) : row + 12, max(column - 24, 0) : column + 24]


def _reinked(grey: np.ndarray, random: np.random.Generator) -> UInt8[np.ndarray, "height width"]:
    """With another pen, on other paper and in another light."""
    if random.random() < 0.25:
        grey = cv2.erode(grey, np.ones((2, 2), np.uint8))
    if random.random() < 0.2:
        grey = cv2.GaussianBlur(grey, (0, 0), random.uniform(0.4, 1.1))
    paper = float(np.median(grey[::4, ::4]))
    lit = (grey.astype("f") - paper) * np.exp(random.normal(0, 0.45)) + random.uniform(170, 250)
    if random.random() < 0.3:
        rules, slope = np.zeros(grey.shape, np.uint8), round(random.normal(0, 8))
        pitch, width = int(random.integers(16, 70)), int(random.choice([1, 1, 2]))
        for y in range(random.integers(pitch), _HEIGHT, pitch):
            cv2.line(rules, (0, y), (_WIDTH, y + slope), (255,), width, cv2.LINE_AA)
        across = int(random.choice([pitch, int(random.integers(60, 200)), 2000]))
        for x in range(random.integers(across), _WIDTH, across):
            cv2.line(rules, (x, 0), (x - slope // 2, _HEIGHT), (255,), width, cv2.LINE_AA)
        lit *= 1 - rules.astype("f") / 255 * random.uniform(0.08, 0.7 if pitch > 35 else 0.35)
    if random.random() < 0.25:
        shadow = cv2.resize(random.normal(0, 8, (3, 3)), grey.shape[::-1])
        lit *= 0.75 + 0.25 * np.tanh(shadow)
    lit += random.standard_normal(grey.shape, np.float32) * random.choice([0, 1, 2, 5])
    return np.clip(255 - lit if random.random() < 0.02 else lit, 0, 255).astype(np.uint8)


if __name__ == "__main__":
    main()
