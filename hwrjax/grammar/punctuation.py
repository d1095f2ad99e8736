"""How people write words down: a small automaton over capitals, digits and punctuation."""

import unicodedata

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.text import canonical

KINDS = ("space", "small", "capital", "digit", "dash", "joiner", "opener", "closer", "mark")
SHAPES = ("gap", "joined", "marked", "decimal", "small", "initial", "title", "capitals", "number")
"""How the text so far ends. A letter may follow "joined" at once, a digit "decimal" too, and after
"marked" a space is due. The shapes from "small" on are inside a word."""
GAP, FIRST_IN_WORD, NUMBER = map(SHAPES.index, ("gap", "small", "number"))
CASINGS = np.array([0, 0, 0, 0, 0, 1, 1, 2, 0], np.int32)
"""For each shape, whether its word is in small letters, has a capital, or is all capitals."""

_COSTS = {
    "capital": 0.5,
    "capitals": 1.0,
    "case change": 3.0,
    "unit": 1.0,
    "digit in word": 3.0,
    "mark": 1.0,
    "no space": 4.5,
    "stray mark": 1.5,
}
"""In nats of the first level's scores."""


def kind_of(char: str) -> int:
    """The place of a character's kind in `KINDS`."""
    tests = (
        char.isspace(),
        char.isalpha() and not char.isupper(),
        char.isalpha(),
        char.isalnum(),
        canonical(char) == "-",
        canonical(char) in ("'", "/"),
        unicodedata.category(char) in ("Ps", "Pi", "Sc") or canonical(char) in '"¿¡#',
        char in ".,)]",
        True,
    )
    return tests.index(True)


def shape_automaton(
    alphabet: str,
) -> tuple[Int[np.ndarray, "shapes symbols"], Float[np.ndarray, "shapes symbols"]]:
    """The shape after each symbol, and the log weight of that step."""
    steps = [[_step(shape, kind) for kind in KINDS] for shape in SHAPES]
    shapes = np.array([[SHAPES.index(shape) for shape, *_ in row] for row in steps], np.int32)
    costs = [[sum(_COSTS[name] for name in names) for _, *names in row] for row in steps]
    kinds = [kind_of(char) for char in alphabet]
    return shapes[:, kinds], -np.array(costs, np.float32)[:, kinds]


def _step(shape: str, kind: str) -> tuple[str, ...]:
    """The next shape, and then the names of what it costs."""
    in_word = SHAPES.index(shape) >= FIRST_IN_WORD
    if kind == "space":
        return ("gap",)
    if kind == "dash" and shape == "gap":
        return "decimal", "mark"
    if kind == "closer" and shape == "gap":
        return "marked", "mark", "stray mark"
    if kind in ("dash", "joiner") or (kind == "opener" and not in_word):
        return "joined", "mark"
    if kind in ("opener", "closer", "mark"):
        return "decimal" if shape == "number" else "marked", "mark"
    if not in_word:
        glued = shape == "marked" or (shape == "decimal" and kind != "digit")
        first = {"small": ("small",), "capital": ("initial", "capital"), "digit": ("number",)}
        return first[kind] + ("no space",) * glued
    if kind == "digit":
        return ("number",) if shape == "number" else ("number", "digit in word")
    if shape == "number":
        return "small" if kind == "small" else "capitals", "unit"
    return {
        ("small", "small"): ("small",),
        ("initial", "small"): ("title",),
        ("title", "small"): ("title",),
        ("initial", "capital"): ("capitals", "capitals"),
        ("capitals", "capital"): ("capitals",),
    }.get((shape, kind), ("title", "case change"))


# Mail and web addresses and the names of files, whose marks have no space after them.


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
