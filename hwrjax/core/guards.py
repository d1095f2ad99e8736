"""What the public pure functions check of their arguments, while they are traced."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args

import chex
import jax.numpy as jnp

from hwrjax.errors import HwrjaxError

Method = Literal["auto", "certified", "exhaustive"]


@contextmanager
def shapes_or(message: str) -> Iterator[None]:
    """Turn a failed assertion of chex into an error that says what to do."""
    try:
        yield
    except AssertionError as error:
        raise HwrjaxError(message) from error


def check_search(count: int, method: str) -> None:
    """Refuse a search that makes no sense."""
    if method not in get_args(Method):
        raise HwrjaxError(f"the search is {method!r}. Give one of {', '.join(get_args(Method))}.")
    if count < 1:
        raise HwrjaxError(f"{count} strings were asked for. Ask for at least 1.")


def check_inputs(length: Any, shard: Any, kinds: Any) -> None:
    """`recognize` takes one image and one shard."""
    if not isinstance(shard, kinds):
        raise HwrjaxError(
            f"{type(shard).__name__}: is not a shard. Pass one of those that prepare_lexicon gives."
        )
    with shapes_or(f"the inputs hold {jnp.size(length)} images. Give one, or use jax.vmap."):
        chex.assert_rank(length, 0)


def check_spelling(symbols: Any, length: Any) -> None:
    """One string of symbols, and one length."""
    with shapes_or(
        f"symbols is {symbols.dtype}{list(symbols.shape)}, and length has the shape "
        f"{length.shape}. Give one string of integers and one length, or use jax.vmap."
    ):
        chex.assert_rank([symbols, length], [1, 0])
        chex.assert_equal(jnp.issubdtype(symbols.dtype, jnp.integer) or not symbols.size, True)
