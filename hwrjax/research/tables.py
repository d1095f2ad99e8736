"""Where tables come from: a network's output, a model, or a Flax module of the user's."""

from typing import Any

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from hwrjax.core.arrays import AnyArray
from hwrjax.core.guards import check_spelling, shapes_or
from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.models.model import Model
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
    # These need the front end and files, which the rest of this package does without.
    from hwrjax.io.storage.models import load_model
    from hwrjax.models.flax_model import plug_in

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
    shape = table.scores.shape
    with shapes_or(f"the table's scores have the shape {shape}. Give one table, or use jax.vmap."):
        chex.assert_rank([table.scores, table.length], [2 if isinstance(table, CtcTable) else 4, 0])
    if symbols is not None and table.symbols != symbols:
        raise HwrjaxError(
            f"the table has {table.symbols} symbols, and the grammar {symbols}. Give both the same "
            "alphabet, without the blank."
        )
    # Whatever the padding holds, even NaN, must reach neither a value nor a gradient.
    if isinstance(table, CtcTable):
        with shapes_or(f"the table's blank has the shape {table.blank.shape}. Give {shape[:1]}."):
            chex.assert_shape(table.blank, shape[:1])
        real = jnp.arange(shape[0]) < table.length
        scores, blank = jnp.where(real[:, None], table.scores, 0), jnp.where(real, table.blank, 0)
        return table.replace(scores=scores, blank=blank)
    if shape[1] > 2:
        raise HwrjaxError(f"the table has {shape[1]} letter cases. Give 1 or 2.")
    wanted = (shape[0], shape[1], shape[1])
    with shapes_or(
        f"the table's transitions have the shape {table.transitions.shape}. Give {wanted}."
    ):
        chex.assert_shape(table.transitions, wanted)
    return table.replace(scores=jnp.where(jnp.arange(shape[3]) <= table.length, table.scores, 0))


def checked_spelling(
    table: Table, symbols: Int[AnyArray, " characters"], length: Int[AnyArray, ""] | None
) -> tuple[Int[Array, " characters"], Int[Array, ""], Bool[Array, ""]]:
    """Symbols and a length that are safe to look up, and whether those given were."""
    symbols = jnp.asarray(symbols)
    length = jnp.asarray(symbols.size if length is None else length)
    check_spelling(symbols, length)
    known = (symbols >= 0) & (symbols < table.symbols)
    spelled = (known | (jnp.arange(len(symbols)) >= length)).all()
    spelled &= (length >= 0) & (length <= len(symbols))
    return jnp.where(known, symbols, 0), jnp.clip(length, 0, len(symbols)), spelled
