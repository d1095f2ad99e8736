"""From a regular expression in Python's syntax to a minimal deterministic automaton.

Python parses it and says which characters each of its classes holds. automata-lib builds the
automaton, over one letter for each set of characters that the expression does not tell apart.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from re import _compiler, _parser  # type: ignore[attr-defined]
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hwrjax.errors import HwrjaxError, warn

PLACEHOLDER = "{lexicon}"
MAX_STATES = 1024
DEAD = -1
_MOST_PLACES, _MOST_WORK = 2 * MAX_STATES, 2_000_000
_ENTRY = "\U0010fffd"
"""A private character, which stands for the placeholder while Python parses the expression."""
_FIRST_LETTER = 0xF0000
_SINGLE = ("LITERAL", "NOT_LITERAL", "IN", "ANY")
_UNSUPPORTED = {
    "AT": "an anchor or word boundary inside it",
    "ASSERT": "a lookaround",
    "ASSERT_NOT": "a lookaround",
    "FAILURE": "a lookaround",
    "GROUPREF": "a backreference",
    "GROUPREF_EXISTS": "a conditional group",
    "ATOMIC_GROUP": "an atomic group",
    "POSSESSIVE_REPEAT": "a possessive repeat",
}


class Automaton(NamedTuple):
    """State 0 is the start. The last column of `targets` is for a whole entry of the lexicon."""

    targets: Int[np.ndarray, "states symbols+1"]
    finals: Bool[np.ndarray, " states"]


class Expression:
    """A parsed regular expression. Its errors are raised at once, before any alphabet is known."""

    def __init__(self, regex: str) -> None:
        self.name = f"the pattern '{regex[:60]}{'...' * (len(regex) > 60)}'"
        self._leaves: list[re.Pattern[str] | None] = []
        self._literals: set[str] = set()
        # An escaped brace, and one in a class, start no placeholder.
        marked = re.sub(
            r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|" + re.escape(PLACEHOLDER),
            lambda match: _ENTRY if match[0] == PLACEHOLDER else match[0],
            unicodedata.normalize("NFC", regex),
        )
        try:
            with warnings.catch_warnings():
                # Python only warns of [[:digit:]], and then reads it as something else.
                warnings.simplefilter("error", FutureWarning)
                parsed = _parser.parse(marked)
            self._template, places = self._translate(parsed, parsed.state.flags, True, True)
        except (re.error, FutureWarning, OverflowError, RecursionError) as error:
            raise HwrjaxError(
                f"{self.name}: is not a regular expression ({error}). Use Python's syntax."
            ) from error
        if places > _MOST_PLACES:
            raise self._too_large()

    @property
    def has_entry(self) -> bool:
        """Whether it holds the placeholder."""
        return None in self._leaves

    def compile(self, alphabet: str, *, anywhere: bool = False) -> Automaton:
        """The automaton of full matches or, with `anywhere`, of lines with one as a whole word."""
        from automata.fa.dfa import DFA
        from automata.fa.nfa import NFA

        leaves, template = self._leaves, self._template
        if anywhere:
            anything, edge = f"<{len(leaves)}>*", f"<{len(leaves) + 1}>"
            leaves = [*leaves, re.compile(".", re.DOTALL), re.compile(r"[\W_]")]
            template = f"({anything}{edge})?({template})({edge}{anything})?"
        members = np.array([list(_members(leaf, alphabet)) for leaf in leaves], bool)
        sets, columns = np.unique(
            members.reshape(-1, len(alphabet) + 1), axis=1, return_inverse=True
        )
        letters = np.array([chr(_FIRST_LETTER + place) for place in range(sets.shape[1])])
        # A class with no member in the alphabet gets a letter that is never followed.
        regex = re.sub(
            r"<(\d+)>", lambda m: f"[{''.join(letters[sets[int(m[1])]]) or _ENTRY}]", template
        )
        nfa = NFA.from_regex(regex, input_symbols={*letters.tolist(), _ENTRY})
        moves, finals = self._subsets(nfa)
        smallest = DFA(
            states=set(moves),
            input_symbols=nfa.input_symbols,
            transitions=moves,
            initial_state=0,
            final_states=finals,
            allow_partial=True,
        ).to_partial(minify=True)
        states = sorted(smallest.states, key=lambda state: state != smallest.initial_state)
        number = {state: place for place, state in enumerate(states)}
        targets = np.array(
            [[number.get(smallest.transitions[s].get(x), DEAD) for x in letters] for s in states],
            np.int32,
        )[:, columns.ravel()]
        if not smallest.final_states or targets.max() == DEAD:
            raise HwrjaxError(
                f"{self.name}: matches nothing that the model's characters can spell. Check it "
                f"against them: {alphabet[:120]}"
            )
        if lacking := sorted(self._literals - set(alphabet)):
            warn(f"{self.name}: the model lacks {''.join(lacking)!r}, which will never be read.")
        return Automaton(targets, np.array([state in smallest.final_states for state in states]))

    def _translate(self, items: Any, flags: int, first: bool, last: bool) -> tuple[str, int]:
        """The expression in the library's syntax with <n> for leaf n, and its length unrolled.

        `first` and `last` tell whether it touches the ends, where an anchor means nothing.
        """
        text, places = "", 0
        for index, (code, value) in enumerate(items):
            kind, edges = str(code), (first and not places, last and index == len(items) - 1)
            if kind in _SINGLE:
                part, size = self._leaf(items[index : index + 1], flags), 1
            elif kind == "SUBPATTERN":
                part, size = self._translate(value[3], (flags | value[1]) & ~value[2], *edges)
            elif kind == "BRANCH":
                ways = [self._translate(way, flags, *edges) for way in value[1]]
                part, size = "|".join(way for way, _ in ways), sum(size for _, size in ways)
            elif kind in ("MAX_REPEAT", "MIN_REPEAT"):
                fewest, most = value[0], None if value[1] == _parser.MAXREPEAT else value[1]
                part, size = self._translate(value[2], flags, False, False)
                part = "()" if most == 0 else f"{part}{{{fewest},{most or ''}}}"
                size = max(size, 1) * (most or fewest + 1)
            elif kind == "AT" and (
                (edges[0] and "BEGINNING" in str(value)) or (edges[1] and "END" in str(value))
            ):
                continue
            else:
                raise HwrjaxError(
                    f"{self.name}: has {_UNSUPPORTED.get(kind, kind)}, which is not supported. "
                    "Use characters, classes, groups, | and repeats."
                )
            text, places = f"{text}({part})", places + size
        return f"({text})", places

    def _leaf(self, item: Any, flags: int) -> str:
        code, value = item[0]
        # Python turns a choice of single characters into a class.
        inside = value if str(code) == "IN" else [item[0]]
        literals = {chr(one) for kind, one in inside if str(kind) == "LITERAL"}
        if str(code) == "LITERAL" and not flags & re.IGNORECASE:
            self._literals |= literals - {_ENTRY}
        self._leaves.append(
            _compiler.compile(_parser.SubPattern(_parser.State(), list(item)), flags)
        )
        if _ENTRY not in literals:
            return f"<{len(self._leaves) - 1}>"
        self._leaves.append(None)
        return f"(<{len(self._leaves) - 2}>|<{len(self._leaves) - 1}>)"

    def _subsets(self, nfa: Any) -> tuple[dict[int, dict[str, int]], set[int]]:
        """The library's own subset construction cannot be stopped when it explodes."""

        def closure(states: set[int]) -> frozenset[int]:
            waiting = list(states)
            while waiting:
                new = nfa.transitions.get(waiting.pop(), {}).get("", set()) - states
                states |= new
                waiting += new
            return frozenset(states)

        subsets = [closure({nfa.initial_state})]
        numbers, moves, work = {subsets[0]: 0}, {}, 0
        for number, subset in enumerate(subsets):
            reached: dict[str, set[int]] = {}
            for state in subset:
                for letter, targets in nfa.transitions.get(state, {}).items():
                    if letter not in ("", _ENTRY):
                        reached.setdefault(letter, set()).update(targets)
            closed = {letter: closure(states) for letter, states in reached.items()}
            for target in closed.values():
                if numbers.setdefault(target, len(subsets)) == len(subsets):
                    subsets.append(target)
            moves[number] = {letter: numbers[target] for letter, target in closed.items()}
            work += sum(map(len, closed.values()))
            if len(subsets) > MAX_STATES or work > _MOST_WORK:
                raise self._too_large()
        return moves, {numbers[subset] for subset in subsets if subset & nfa.final_states}

    def _too_large(self) -> HwrjaxError:
        return HwrjaxError(
            f"{self.name}: is too intricate for the limit of {MAX_STATES:,} states. Use "
            f"smaller repeats, or move its words into a list and write {PLACEHOLDER}."
        )


def _members(leaf: re.Pattern[str] | None, alphabet: str) -> Iterator[bool]:
    """Whether a leaf matches each symbol, and then whether it is the placeholder."""
    for char in alphabet:
        yield leaf is not None and bool(leaf.fullmatch(char))
    yield leaf is None
