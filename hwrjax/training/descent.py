"""Gradient descent on the line network."""

import pickle
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from hwrjax.models.line_model import LineModel
from hwrjax.models.networks import Encoder, Encoding, LineNetwork
from hwrjax.models.pretrained import recogniser_params
from hwrjax.ops.precision import trains_in_bfloat16
from hwrjax.ops.shapes import stack_padded
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import (
    LINES,
    STRIP_FRAMES,
    STRIPS,
    DrawAnyLine,
    Strip,
    distillation_loss,
    lay_strips,
)

_FROZEN = {"stem", "block0", "block1", "block2", "depthwise"}
"""The lowest layers see only strokes, and the depthwise kernels' gradients are slow on a CPU."""
_PRETRAINED = {"encoder", "classifier"}
_PRETRAINED_PACE = {1: 0.03, 2: 0.12}
"""For vectors and matrices. At the pace of the new layers, the encoder forgets what it knew."""
_IMPOSSIBLE = -1e4
_LEGIBILITY_WEIGHT, _KIND_WEIGHT = 2.0, 0.15
_FIRST_LOSS = 1.0
_TEACHING, _DECAY = (0.8, 0.1), 0.04
"""For a student: the weight of the teacher at the start and the end, and its weight decay."""


class TrainState(NamedTuple):
    """The weights, the optimiser's state, and a running mean of the loss for each character."""

    params: Any
    moments: Any
    loss: Float[Array, ""]


def fit_network(
    model: LineModel,
    draw: DrawAnyLine,
    run: TrainingRun,
    *,
    name: str,
    steps: int,
    rates: tuple[float, float],
    whole: bool,
    frames: int = STRIP_FRAMES,
    taught: bool = False,
    pull: float = 0.0,
    strips: int = STRIPS,
    pace: float = 1.0,
    every_device: bool = False,
) -> LineModel:
    """Minimise the CTC loss of drawn lines, with the learning rate moving between two `rates`.

    A rate is the size of a step against the size of the weights that it moves. With `whole` the
    encoder learns too. Train the layers above it first, or their errors will spoil it. A network
    that is `taught` follows the teacher as well, less and less, in larger steps. A `pull`
    is a weight decay of the encoder towards its pretrained weights (Li et al., 2018, L2-SP).
    A step of the `whole` network takes so many `strips`, and `pace` hastens its pretrained layers.
    With `every_device` they are shared out, which pays for its compiling only in a long run.
    """
    params, network = model.params, model.network(LINES, trains_in_bfloat16())
    scales = jax.tree.map_with_path(partial(_step_size, pace), _learned(params, whole))
    scales = jax.device_put(scales)
    lay = partial(lay_strips, draw, model.alphabet, frames, count=strips if whole else STRIPS)
    if taught:
        lay = partial(lay, count=2 * STRIPS, strength=1.0, taught=True)
    replay = None
    if not whole:
        # A stored checkpoint may have begun with another release's bundled encoder.
        encoder, frozen = Encoder(LINES, network.in_bfloat16), run.restored(name, params)["encoder"]
        replay = Replay(encoder, frozen, lambda at: lay(run.random(f"{name} strips", at)))
    anchor = jax.device_put(recogniser_params(model.alphabet)["encoder"]) if pull else None
    devices = jax.local_devices()[: strips if every_device else 1]
    warm_up = min(40, 1 + steps // 10)

    def step(
        progress: tuple[TrainState, Any], random: np.random.Generator
    ) -> tuple[TrainState, Any]:
        state, done = progress
        rate = float(min(1, (done + 1) / warm_up) * np.interp(done, (0, steps), rates))
        teaching = float(np.interp(done, (0, steps), _TEACHING))
        # The strips are made while the step before them still runs.
        batch = replay.strips(int(done), random) if replay else lay(random)
        state = jax.block_until_ready(state)
        state = _update(network, state, scales, batch, rate, teaching, devices)
        if anchor:
            encoder = _pulled(state.params["encoder"], anchor, pull * rate)
            state = state._replace(params=state.params | {"encoder": encoder})
        return state, done + 1

    moments = jax.jit(_optimiser(_narrowest(network)).init)(scales)
    start = TrainState(params, moments, np.float32(_FIRST_LOSS))  # type: ignore[arg-type]
    return model.replace(params=run.loop(name, (start, np.int32(0)), step, steps)[0].params)


def line_losses(logits: Float[Array, "frames classes"], strip: Strip) -> Float[Array, " lines"]:
    """Each line's negative log likelihood, from one CTC pass over the whole strip."""
    free = jnp.pad(logits, ((0, 0), (0, 1)), constant_values=_IMPOSSIBLE)
    forced = jnp.where(strip.forced[:, None] == jnp.arange(free.shape[1]), 0, _IMPOSSIBLE)
    scores = jnp.where(strip.forced[:, None] < 0, free, forced)[None]
    labels = strip.labels[None]
    *_, emitting = optax.ctc_loss_with_forward_probs(
        scores, jnp.zeros(scores.shape[:2]), labels, 1.0 * (labels == 0)
    )
    # Every path passes through every separator, so a line's share is a difference.
    legible, lines = strip.lengths > 0, jnp.arange(len(strip.lengths))
    totals = jnp.append(emitting[strip.ends[:, 0], 0, strip.ends[:, 1]], 0)
    before = jnp.where(legible & (lines < lines[:, None]), lines, -1).max(1)
    return jnp.where(legible, totals[before] - totals[:-1], 0)


def _update(
    network: nn.Module,
    state: TrainState,
    scales: Any,
    strips: Strip,
    rate: float,
    teaching: float,
    devices: Sequence[jax.Device],
) -> TrainState:
    state = jax.device_put(state, devices[0])
    if devices[0].platform == "cpu":
        total = _strip_by_strip(network, state, scales, strips, teaching, devices)
    else:
        total = _all_at_once(network, _zeros_like(scales), state, strips, teaching)
    decay = _DECAY if strips.targets else 0.0
    characters = np.float32(max(strips.lengths.sum(), 1))
    return _descend(_narrowest(network), state, scales, *total, characters, rate, decay)


@partial(jax.jit, static_argnums=0)
def _all_at_once(
    network: nn.Module, zeros: Any, state: TrainState, strips: Strip, teaching: float
) -> Any:
    """The gradients and the loss, in one batch, as an accelerator needs them."""
    of_one = partial(_add_gradients, network, (zeros, np.float32(0)), state.params, state.loss)
    return jax.tree.map(lambda x: x.sum(0), jax.vmap(of_one, (0, None))(strips, teaching))


def _strip_by_strip(
    network: nn.Module,
    state: TrainState,
    scales: Any,
    strips: Strip,
    teaching: float,
    devices: Sequence[jax.Device],
) -> Any:
    """One stays in a processor's cache. In a scan, XLA's convolutions take ten times as long."""
    copies = [jax.device_put((state.params, state.loss), device) for device in devices]
    totals = [jax.device_put((_zeros_like(scales), np.float32(0)), device) for device in devices]
    for index in range(len(strips.segment_ids)):
        strip, at = jax.tree.map(itemgetter(index), strips), index % len(devices)
        totals[at] = _add_gradients(network, totals[at], *copies[at], strip, teaching)
    return reduce(_added, jax.device_put(totals, devices[0]))


@jax.jit
def _pulled(params: Any, anchor: Any, share: float) -> Any:
    return jax.tree.map(lambda x, to: x + share * (to - x), params, anchor)


@jax.jit
def _added(one: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, one, other)


@jax.jit
def _zeros_like(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def _add_gradients(
    network: nn.Module, total: Any, params: Any, usual_loss: Array, strip: Strip, teaching: Array
) -> Any:
    def cost(learned: Any) -> tuple[Array, Array]:
        outputs: Any = network.apply(
            {"params": _merged(params, learned)}, strip.pixels, strip.segment_ids
        )
        losses = line_losses(outputs.logits, strip)
        # A line far worse than is usual most likely carries another image's text.
        believed = losses < 8 + strip.lengths * (1.5 + 3 * usual_loss)
        misjudged = optax.sigmoid_binary_cross_entropy(outputs.legible, 1.0 * (strip.lengths > 0))
        whole = losses @ believed + _LEGIBILITY_WEIGHT * misjudged @ strip.present
        if outputs.kinds is not None:
            mistaken = optax.softmax_cross_entropy_with_integer_labels(outputs.kinds, strip.kinds)
            whole += _KIND_WEIGHT * mistaken @ (strip.segment_ids >= 0)
        if strip.targets:
            whole += teaching * distillation_loss(outputs.logits, outputs.features, strip.targets)
        return whole, losses.sum()

    learned = _learned(params, whole=not isinstance(strip.pixels, Encoding))
    return jax.tree.map(jnp.add, total, jax.grad(cost, has_aux=True)(learned))


@partial(jax.jit, static_argnums=0)
def _descend(
    narrowest: int,
    state: TrainState,
    scales: Any,
    gradients: Any,
    loss: Array,
    characters: Array,
    rate: Array,
    decay: Array,
) -> TrainState:
    gradients = jax.tree.map(jnp.multiply, gradients, scales)
    updates, moments = _optimiser(narrowest).update(gradients, state.moments)
    learned = jax.tree.map(
        lambda x, by, scale: x - rate * (scale * by + decay * x),
        _like(state.params, scales),
        updates,
        scales,
    )
    loss = 0.9 * state.loss + 0.1 * loss / characters
    return TrainState(_merged(state.params, learned), moments, loss)


def _narrowest(network: nn.Module) -> int:
    """The shortest side of a matrix that Muon takes."""
    return 96 if isinstance(network, LineNetwork) else 32


@cache
def _optimiser(narrowest: int) -> optax.GradientTransformation:
    """Muon for the large hidden matrices and Adam for the rest, each with steps of about 1."""

    def kind(path: tuple, x: Any) -> str:
        output = path[0].key in ("classifier", "letters")
        return "muon" if x.ndim == 2 and min(x.shape) >= narrowest and not output else "adam"

    unit = optax.stateless_with_tree_map(lambda x, _: x / (jnp.sqrt((x * x).mean()) + 1e-12))
    matrices = partial(jax.tree.map, lambda _: optax.contrib.MuonDimensionNumbers())
    muon = optax.contrib.scale_by_muon(ns_steps=3, beta=0.9, weight_dimension_numbers=matrices)
    by_kind = {
        "muon": optax.chain(muon, unit),
        "adam": optax.chain(optax.scale_by_adam(b2=0.98), optax.scale(2.0)),
    }
    # Every step's gradient is scaled to one length, so that one bad line cannot steer many steps.
    partition = optax.partition(by_kind, partial(jax.tree.map_with_path, kind))
    return optax.chain(optax.clip_by_global_norm(1.0), partition)


def _step_size(pace: float, path: tuple, weights: Any) -> np.ndarray:
    pretrained = path[0].key in _PRETRAINED
    return _scale(weights) * (pace * _PRETRAINED_PACE[weights.ndim] if pretrained else 1)


def _scale(weights: Any) -> np.ndarray:
    """The usual size of each weight. Folded batch norms make it differ a hundredfold."""
    squares = np.square(np.asarray(weights))
    if squares.ndim == 1:
        return np.full_like(squares, np.clip(np.sqrt(squares.mean()), 0.3, 1))
    if squares.mean() < 1e-8:
        return np.full_like(squares, 0.5 * len(squares) ** -0.5)
    rows, columns = (squares.mean(axis, keepdims=True) + 0.03 * squares.mean() for axis in (1, 0))
    return np.sqrt(rows * columns / squares.mean())


def _learned(params: Any, whole: bool) -> Any:
    if not isinstance(params, dict):
        return params
    frozen = _FROZEN if whole else _PRETRAINED
    return {name: _learned(part, whole) for name, part in params.items() if name not in frozen}


def _like(params: Any, learned: Any) -> Any:
    if not isinstance(params, dict):
        return params
    return {name: _like(params[name], part) for name, part in learned.items()}


def _merged(params: Any, learned: Any) -> Any:
    if not isinstance(params, dict):
        return learned
    return params | {name: _merged(params[name], part) for name, part in learned.items()}


# Encode strips once and learn from them several times, while the encoder does not change.


_DROPOUT = 0.1


class Replay:
    """Each step gets one new strip and some earlier ones, which wait in a temporary file.

    The encoder costs seven times as much as the layers above it.
    """

    def __init__(self, encoder: Encoder, params: Any, lay: Callable[[int], Strip]) -> None:
        """`lay` gives the same strips for the same number, so resuming changes nothing."""
        self._encode, self._lay = partial(_encode, encoder, jax.device_put(params)), lay
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: dict[int, int] = {}

    def strips(self, step: int, random: np.random.Generator) -> Strip:
        """Stacked strips, with an `Encoding` in place of their pixels."""
        earlier = random.integers(step // 4, max(step, STRIPS), STRIPS - 1)
        strips = stack_padded([self._strip(int(number)) for number in (step, *earlier)])
        for shapes in strips.pixels.shapes:
            shapes[:, random.random(shapes.shape[1:]) < _DROPOUT] = 0
        return strips

    def _strip(self, number: int) -> Strip:
        if number not in self._offsets:
            batch = number // STRIPS
            strips = self._lay(batch)
            self._file.seek(0, 2)
            for place in range(STRIPS):
                strip = jax.tree.map(lambda array: array[place], strips)  # noqa: B023
                encoding = jax.device_get(self._encode(strip.pixels, strip.segment_ids))
                self._offsets[batch * STRIPS + place] = self._file.tell()
                pickle.dump(strip._replace(pixels=encoding), self._file)
        self._file.seek(self._offsets[number])
        return pickle.load(self._file)


@partial(jax.jit, static_argnums=0)
def _encode(encoder: Encoder, params: Any, pixels: jax.Array, segment_ids: jax.Array) -> Any:
    encoding = encoder.apply({"params": params}, pixels, segment_ids)
    return jax.tree.map(lambda array: array.astype(jax.numpy.bfloat16), encoding)
