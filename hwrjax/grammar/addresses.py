"""Mail and web addresses and the names of files, whose marks have no space after them."""

import numpy as np
from jaxtyping import Bool, Int

_SIGNS = ("@", "www.", "://")
_ENDINGS = (
    "com org net edu gov info eu io uk ie de fr nl ch pl cz dk fi pt ca au nz "
    "pdf txt csv doc docx xls xlsx jpg png html"
)
"""Codes such as .it and .at are left out, as they are common words."""
START, FOUND = 0, 1


def address_automaton(
    alphabet: str,
) -> tuple[Int[np.ndarray, "states symbols"], Bool[np.ndarray, " states"]]:
    """The state after each symbol, and whether what stands since the last space is an address.

    A state is the longest end of that text with which a sign or an ending begins, or `FOUND`.
    """
    small = [char.lower() for char in alphabet]
    signs, endings = (
        [text for text in texts if set(text) <= set(small)]
        for texts in (_SIGNS, [f".{ending}" for ending in _ENDINGS.split()])
    )
    begun = {text[:size] for text in signs + endings for size in range(1, len(text) + 1)}
    states = ["", " ", *sorted(begun)]
    numbers = {text: number for number, text in enumerate(states)}

    def after(state: str, char: str) -> int:
        if char.isspace():
            return START
        text = state + char
        if numbers[state] == FOUND or text.endswith(tuple(signs)):
            return FOUND
        if state in endings and not char.isalnum():
            return FOUND
        return next(numbers[text[at:]] for at in range(len(text) + 1) if text[at:] in numbers)

    # In an alphabet of thousands, most characters are alike here.
    named = set("".join(states))
    kinds = [char if char in named or not char.isalnum() else "0" for char in small]
    columns = {kind: [after(state, kind) for state in states] for kind in set(kinds)}
    finals = [number == FOUND or text in endings for number, text in enumerate(states)]
    return np.array([columns[kind] for kind in kinds], np.int32).T.copy(), np.array(finals)
