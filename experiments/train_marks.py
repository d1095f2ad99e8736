"""Train the judge of marks on synthetic boxes: python -m experiments.train_marks"""

import argparse
from pathlib import Path

import jax
import numpy as np
import optax

from experiments.synthetic.boxes import marked_box
from hwrjax.forms.marks import FILE, KIND, Judge, Mark, patch_of
from hwrjax.storage.tensors import take_apart, write_tensors

_BATCH, _HELD_OUT = 64, 3000


def main() -> None:
    """It ends with the confusions on synthetic boxes that it held out."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boxes", type=int, default=60_000)
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--out", type=Path, default=FILE)
    options, random = parser.parse_args(), np.random.default_rng(0)
    drawn = (marked_box(random) for _ in range(options.boxes))
    pairs = [(patch_of(*images), mark) for *images, mark in drawn]  # type: ignore[arg-type]
    patches, marks = map(np.array, zip(*pairs, strict=True))
    weights = Judge().init(jax.random.key(0), patches[:1])
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(options.steps, 3e-3), weight_decay=0.05)

    @jax.jit
    def step(weights: dict, state: optax.OptState, batch: np.ndarray, truth: np.ndarray) -> tuple:
        def loss(weights: dict) -> jax.Array:
            logits = Judge().apply(weights, batch)
            return optax.softmax_cross_entropy_with_integer_labels(logits, truth).mean()

        updates, state = optimiser.update(jax.grad(loss)(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    state = optimiser.init(weights)
    for _ in range(options.steps):
        rows = random.integers(_HELD_OUT, len(marks), _BATCH)
        down, across = random.choice([-1, 1], 2)
        weights, state = step(weights, state, patches[rows, ::down, ::across], marks[rows])
    arrays = {name: np.asarray(x, np.float16) for name, x in take_apart(weights)[0].items()}
    write_tensors(options.out, KIND, 1, arrays, {})
    shares = np.asarray(jax.nn.softmax(Judge().apply(weights, patches[:_HELD_OUT])))  # type: ignore[arg-type]
    for mark in Mark:
        own = shares[marks[:_HELD_OUT] == mark]
        sure = (own > 0.9).sum(0)
        print(f"{mark.name}: judged {np.bincount(own.argmax(1), minlength=3)}, above 90% {sure}")


if __name__ == "__main__":
    main()
