"""All that a beam needs to know about a grammar."""

from typing import Any, Protocol

from jaxtyping import Array, Float, Int, UInt32

State = Any
"""A pytree of arrays of one shape, with an element for each prefix."""


class Acceptor(Protocol):
    """A deterministic weighted automaton, whose states are computed as they are reached."""

    def start(self) -> State:
        """The state of the empty prefix."""

    def advance(self, state: State, symbols: Int[Array, " *prefixes"]) -> State:
        """The states after one more symbol. The two arguments broadcast."""

    def finish(self, state: State) -> Float[Array, " *prefixes"]:
        """The log weight of each prefix as a whole string."""

    def estimate(self, state: State) -> Float[Array, " *prefixes"]:
        """The log weight by which prefixes compete. It looks ahead to the end of their word."""

    def upper_bound(self, state: State) -> Float[Array, " *prefixes"]:
        """No string with this prefix weighs more, apart from the `gains` of its further symbols."""

    def gains(self) -> Float[Array, " symbols"]:
        """The most that each symbol can add to an upper bound."""

    def future(self, state: State) -> UInt32[Array, " *prefixes"]:
        """A hash that is equal for prefixes which no ending will tell apart."""
