"""A seeded training job that reports progress and carries on after a kill."""

import hashlib
import time
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.results import Track, no_progress
from hwrjax.storage.tensors import Arrays, read_tensors, write_tensors
from hwrjax.training.examples import Example

CHECKPOINT_VERSION = 1
State = TypeVar("State")


def fingerprint(examples: Iterable[Example], *settings: object) -> str:
    """Identifies a job's data and settings, so that a checkpoint never resumes another job."""
    digest = hashlib.sha256(repr(settings).encode())
    for example in examples:
        digest.update(example.text.encode() + example.ink.pixels.tobytes())
    return digest.hexdigest()


def loops_in(checkpoint: Path) -> set[str]:
    """The names of the loops that a checkpoint has begun, if it exists."""
    if not checkpoint.exists():
        return set()
    return set(read_tensors(checkpoint, "checkpoint", CHECKPOINT_VERSION)[1]["done"])


def front_end_in(checkpoint: Path) -> int | None:
    """The version of the line front end that a checkpoint began with, if it exists."""
    if not checkpoint.exists():
        return None
    return read_tensors(checkpoint, "checkpoint", CHECKPOINT_VERSION)[1].get("front_end", 1)


@dataclass
class TrainingRun:
    """The loops of one job. Each step draws from its own seed, so resuming changes nothing.

    Attributes:
        seed: Seeds every random choice.
        epochs: Passes over the data, in place of the recipe's own number.
        checkpoint: Where to keep the state of every loop, if anywhere.
        fingerprint: Identifies the data and settings that the checkpoint belongs to.
        track: Wraps each loop's steps, to show progress.
        save_seconds: The time between checkpoints.
        front_end: The version of the line front end that its examples came through, if it is set.
    """

    seed: int = 0
    epochs: int | None = None
    checkpoint: Path | None = None
    fingerprint: str = ""
    track: Track = no_progress
    save_seconds: float = 30.0
    front_end: int | None = None
    _arrays: Arrays = field(default_factory=dict, init=False)
    _done: dict[str, int] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.checkpoint and self.checkpoint.exists():
            self._arrays, header = read_tensors(self.checkpoint, "checkpoint", CHECKPOINT_VERSION)
            if header["fingerprint"] != self.fingerprint:
                raise HwrjaxError(
                    f"{self.checkpoint}: left by a run with other data or settings. Repeat that "
                    "run to resume it, or delete this file to start afresh."
                )
            self._done = header["done"]

    def random(self, name: str, index: int = 0) -> np.random.Generator:
        """The generator for one named use."""
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), index])

    def has_begun(self, name: str) -> bool:
        """Whether the checkpoint holds this loop."""
        return name in self._done

    def restored(self, name: str, state: State) -> State:
        """A loop's state as the checkpoint holds it, or else as it is."""
        if name not in self._done:
            return state
        fresh, structure = jax.tree.flatten(state)
        leaves = [self._arrays[f"{name}/{index}"] for index in range(len(fresh))]
        return jax.tree.unflatten(structure, leaves)

    def loop(
        self,
        name: str,
        state: State,
        step: Callable[[State, np.random.Generator], State],
        count: int,
    ) -> State:
        """Apply `step` to a pytree of arrays `count` times, from where the checkpoint left off."""
        state, saved = self.restored(name, state), time.monotonic()
        for index in self.track(range(self._done.get(name, 0), count), name):
            state = step(state, self.random(name, index))
            if index + 1 == count or time.monotonic() - saved >= self.save_seconds:
                self._save(name, state, index + 1)
                saved = time.monotonic()
        return state

    def _save(self, name: str, state: object, done: int) -> None:
        if self.checkpoint is None:
            return
        for index, leaf in enumerate(jax.tree.leaves(state)):
            self._arrays[f"{name}/{index}"] = np.array(leaf)
        self._done[name] = done
        header = {"fingerprint": self.fingerprint, "done": self._done, "front_end": self.front_end}
        write_tensors(self.checkpoint, "checkpoint", CHECKPOINT_VERSION, self._arrays, header)
