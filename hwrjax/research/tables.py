"""Where tables come from: a network's output, a model, or a Flax module of the user's."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from hwrjax.arrays import AnyArray
from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.io.models import load_model
from hwrjax.model import Model
from hwrjax.recipes.flax_model import plug_in
from hwrjax.research.grammars import check_alphabet


def ctc_table(
    log_probs: Float[AnyArray, "*batch frames classes"],
    length: Int[AnyArray, "*batch"] | int | None = None,
    *,
    blank: int = 0,
) -> CtcTable:
    """A table of log probabilities, such as `log_softmax(logits)`, or a batch of tables.

    The classes other than `blank` are the symbols, in order. Frames from `length` on are padding.
    """
    values = jnp.asarray(log_probs)
    if values.ndim < 2 or not -values.shape[-1] <= blank < values.shape[-1]:
        raise HwrjaxError(
            f"log_probs has the shape {values.shape}, and blank is {blank}. Give [frames, classes] "
            "with the blank among the classes."
        )
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    frames = values.shape[-2]
    lengths = jnp.clip(jnp.asarray(frames if length is None else length, jnp.int32), 0, frames)
    lengths = jnp.broadcast_to(lengths, values.shape[:-2])
    return CtcTable(jnp.delete(values, blank, axis=-1), values[..., blank], lengths)


@jax.jit
def first_level(model: Model, inputs: PyTree[Array]) -> Table:
    """A model's table for one image of those from `prepare_images`, over `model.alphabet`."""
    return model.recogniser.first_level(model.recogniser.encode(inputs))


def flax_model(
    network: nn.Module, variables: Any, alphabet: str, *, height: int = 48, stride: int = 4
) -> Model:
    """Make a `Model` of a CTC network, for `read`, `evaluate`, `find` and the rest.

    Its confidence is borrowed from the bundled fast model until `calibrate` refits and saves it.

    Args:
        network: `network.apply(variables, pixels)` takes one level line as [height, width], with 0
            for paper and up to 1 for ink. It gives logits as [width / stride, 1 + len(alphabet)],
            the blank first.
        variables: All that `network.apply` needs.
        alphabet: One character for each class after the blank.
        height: The rows that the network takes.
        stride: The columns in a frame.
    """
    check_alphabet(alphabet)
    return load_model("fast").replace(
        recogniser=plug_in(network, variables, alphabet, height, stride),
        weight=np.zeros((), np.float32),
        bigram=np.zeros((len(alphabet) + 1,) * 2, np.float32),
    )


def checked(table: Table, symbols: int | None = None) -> Table:
    """One table as JAX arrays, for a grammar of so many symbols."""
    if not isinstance(table, CtcTable | SpanTable):
        raise HwrjaxError(f"{type(table).__name__}: is not a table. Pass it through ctc_table.")
    table = jax.tree.map(jnp.asarray, table)
    shape, is_ctc = table.scores.shape, isinstance(table, CtcTable)
    if len(shape) != (2 if is_ctc else 4) or jnp.ndim(table.length):
        raise HwrjaxError(
            f"the table's scores have the shape {shape}. Give one table, or use jax.vmap."
        )
    if not is_ctc and shape[1] > 2:
        raise HwrjaxError(f"the table has {shape[1]} letter cases. Give 1 or 2.")
    if symbols is not None and (own := shape[1 if is_ctc else 0]) != symbols:
        raise HwrjaxError(
            f"the table has {own} symbols, and the grammar {symbols}. Give both the same alphabet, "
            "without the blank."
        )
    return table
