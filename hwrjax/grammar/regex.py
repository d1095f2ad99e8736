"""From a regular expression in Python's syntax to a minimal deterministic automaton, and back.

Python parses it and says which characters each of its classes holds. automata-lib builds the
automaton, over one letter for each set of characters that the expression does not tell apart.
"""

import heapq
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from re import _compiler, _parser  # type: ignore[attr-defined]
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from hwrjax.errors import HwrjaxError, warn
from hwrjax.lexicon.spelling import IN_CAPITALS, ways_to_write

PLACEHOLDER = "{lexicon}"

MAX_STATES = 1024
_MOST_PLACES, _WIDEST_RANGE = 2 * MAX_STATES, 1024
NEVER, BOUNDARY = "\U0010fffd", "\U0010fffc"
"""A letter that is never followed, and one that stands between a word's letter and any other."""
_ENTRY = NEVER
"""A private character, which stands for the placeholder while Python parses the expression."""
_FIRST_LETTER = 0xF0000
_MIRRORED = dict(zip("()[]{}<>«»", ")(][}{><»«", strict=True))
_SINGLE = ("LITERAL", "NOT_LITERAL", "IN", "ANY")
_UNSUPPORTED = {
    "AT": "an anchor or \\B inside it",
    "ASSERT": "a lookaround",
    "ASSERT_NOT": "a lookaround",
    "FAILURE": "a lookaround",
    "GROUPREF": "a backreference",
    "GROUPREF_EXISTS": "a conditional group",
    "ATOMIC_GROUP": "an atomic group",
    "POSSESSIVE_REPEAT": "a possessive repeat",
}


class _Leaf(NamedTuple):
    """A character or a class, and the characters that it names. The placeholder has no `test`."""

    test: re.Pattern[str] | None
    named: str = ""

    def holds(self, char: str) -> bool:
        return self.test is not None and bool(self.test.fullmatch(char))

    def stand_ins(self, alphabet: str) -> list[tuple[str, str]]:
        """Each of its characters with each other way to write it that adds to its matches."""
        own = "".join(filter(self.holds, alphabet)) if self.named else ""
        pairs = [
            (char, way)
            for char in self.named
            if char not in alphabet or char in IN_CAPITALS
            for way in ways_to_write(char, alphabet)
            if not (own and set(way.lower()) <= set(own.lower()))
        ]
        # Letters that may count as one or as two would multiply the states of a repeat.
        singles = set((own + "".join(way for _, way in pairs if len(way) == 1)).lower())
        return [(char, way) for char, way in pairs if len(way) < 2 or set(way.lower()) - singles]


class Automaton(NamedTuple):
    """State 0 is the start. The last column of `targets` is for a whole entry of the lexicon."""

    targets: Int[np.ndarray, "states symbols+1"]
    finals: Bool[np.ndarray, " states"]


class Expression:
    """A parsed regular expression. Its errors are raised at once, before any alphabet is known.

    One that is `backward` is for text that runs from the right. It matches that as it stands on
    paper, from the left.
    """

    def __init__(self, regex: str, *, backward: bool = False) -> None:
        self.name = f"the pattern '{regex[:60]}{'...' * (len(regex) > 60)}'"
        self._leaves: list[_Leaf] = []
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
            parsed = _as_on_paper(parsed) if backward else parsed
            self._template, places = self._translate(parsed, parsed.state.flags, True, True)
        except (re.error, FutureWarning, OverflowError, RecursionError) as error:
            raise HwrjaxError(
                f"{self.name}: is not a regular expression ({error}). Use Python's syntax."
            ) from error
        self._as_typed = marked.replace(_ENTRY, "(?:.+)")
        self._in_word = _Leaf(re.compile(r"\w", parsed.state.flags & re.ASCII))
        if places > _MOST_PLACES:
            raise self._too_large()

    @property
    def has_entry(self) -> bool:
        """Whether it holds the placeholder."""
        return any(leaf.test is None for leaf in self._leaves)

    @property
    def named(self) -> str:
        """The characters that it names."""
        return "".join(leaf.named for leaf in self._leaves)

    def fits(self, text: str) -> bool:
        """Whether it matches a text in logical order, with anything for an entry."""
        return bool(re.fullmatch(self._as_typed, text))

    def compile(self, alphabet: str, *, anywhere: bool = False) -> Automaton:
        """The automaton of full matches or, with `anywhere`, of lines with one as a whole word.

        A character that the alphabet lacks has the stand-ins that it would have in a list.
        """
        ways = {leaf: leaf.stand_ins(alphabet) for leaf in self._leaves}
        others = [sorted({way for _, way in ways[leaf]}) for leaf in self._leaves]
        automaton = self.automaton(alphabet, others, anywhere=anywhere)
        named = sorted({char for leaf in ways for char in leaf.named})
        lacking = "".join(char for char in named if not ways_to_write(char, alphabet))
        lacking = lacking[:20] + "..." * (len(lacking) > 20)
        if not automaton.finals.any() or automaton.targets.max() == DEAD:
            raise HwrjaxError(
                f"{self.name}: matches nothing that the model's characters can spell. "
                + (f"It lacks {lacking!r}. " if lacking else "")
                + f"Check it against them: {alphabet[:120]}"
            )
        if lacking and not anywhere:
            warn(f"{self.name}: the model lacks {lacking!r}, which will never be read.")
        return automaton

    def stand_ins(self, alphabet: str) -> list[tuple[str, str]]:
        """The characters that `compile` lets others stand for, each with those."""
        return sorted({pair for leaf in set(self._leaves) for pair in leaf.stand_ins(alphabet)})

    def automaton(
        self, alphabet: str, others: list[list[str]] | None = None, *, anywhere: bool = False
    ) -> Automaton:
        """The same with no checks, and with no stand-ins but the `others` of each leaf."""
        leaves, template = list(self._leaves), self._template

        def added(regex: str) -> str:
            leaves.append(_Leaf(re.compile(regex, re.DOTALL)))
            return f"<{len(leaves) - 1}>"

        def or_others(leaf: re.Match[str]) -> str:
            ways = others[int(leaf[1])] if others else []
            longer = [way for way in ways if len(way) != 1]
            spelled = ["".join(added(re.escape(char)) for char in way) or "()" for way in longer]
            if singles := "".join(way for way in ways if len(way) == 1):
                spelled.append(added(f"[{re.escape(singles)}]"))
            return f"({'|'.join([leaf[0], *spelled])})" if ways else leaf[0]

        template = re.sub(r"<(\d+)>", or_others, template)
        if anywhere:
            anything, edge = added(".") + "*", added(r"[\W_]")
            template = f"({anything}{edge})?({template})({edge}{anything})?"
        members = np.array([list(_members(leaf, alphabet)) for leaf in (*leaves, self._in_word)])
        # An entry counts as a word. With no boundary to find, no letter need be told apart for it.
        members[-1, -1] = True
        members[-1] &= BOUNDARY in template
        sets, columns = np.unique(members, axis=1, return_inverse=True)
        letters = np.array([chr(_FIRST_LETTER + place) for place in range(sets.shape[1])])
        regex = re.sub(
            r"<(\d+)>", lambda m: f"[{''.join(letters[sets[int(m[1])]]) or NEVER}]", template
        )
        if (smallest := smallest_automaton(regex, letters.tolist(), sets[-1].tolist())) is None:
            raise self._too_large()
        return smallest._replace(targets=smallest.targets[:, columns.ravel()])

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
            elif kind == "AT" and str(value) == "AT_BOUNDARY":
                part, size = BOUNDARY, 0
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
        points = {one for kind, one in inside if str(kind) == "LITERAL"}
        for first, last in (one for kind, one in inside if str(kind) == "RANGE"):
            span = range(first, min(last + 1, first + _WIDEST_RANGE))
            points |= {point for point in span if chr(point).isprintable()}
        test = _compiler.compile(_parser.SubPattern(_parser.State(), list(item)), flags)
        named = filter(test.fullmatch, map(chr, sorted(points - {ord(_ENTRY)})))
        self._leaves.append(_Leaf(test, "".join(named)))
        if ord(_ENTRY) not in points:
            return f"<{len(self._leaves) - 1}>"
        self._leaves.append(_Leaf(None))
        return f"(<{len(self._leaves) - 2}>|<{len(self._leaves) - 1}>)"

    def _too_large(self) -> HwrjaxError:
        return HwrjaxError(
            f"{self.name}: is too intricate for the limit of {MAX_STATES:,} states. Use "
            f"smaller repeats, or move its words into a list and write {PLACEHOLDER}."
        )


def _as_on_paper(items: Any) -> Any:
    """Parsed items in reverse, but for numbers and Latin words, as Unicode's algorithm has it."""
    kinds, last = "".join(map(_direction, items)), len(items) - 1
    ends = [str(code) == "AT" and "BOUNDARY" not in str(value) for code, value in items]
    shown: list[Any] = []
    for run in re.finditer(r"L[LEN.]*[LE]|L|E(?:\.?E)*|.", kinds):
        own = [items[at] for at in range(*run.span()) if not ends[at]]
        shown[:0] = own if run[0][0] in "LE" else map(_turned, own)
    first = [items[at] for at in range(last + 1) if ends[at] and not at]
    return _parser.SubPattern(
        items.state, first + shown + [items[at] for at in range(1, last + 1) if ends[at]]
    )


def _turned(item: tuple[Any, Any]) -> tuple[Any, Any]:
    code, value = item
    if str(code) == "LITERAL":
        return code, ord(_MIRRORED.get(chr(value), chr(value)))
    if str(code) == "BRANCH":
        return code, (value[0], list(map(_as_on_paper, value[1])))
    if str(code) in ("SUBPATTERN", "MAX_REPEAT", "MIN_REPEAT"):
        return code, (*value[:-1], _as_on_paper(value[-1]))
    return item


def _direction(item: tuple[Any, Any]) -> str:
    """R, L for Latin, E for a number, a stop for what may join two numbers, or N for neither."""
    kind, value = str(item[0]), item[1]
    if kind in ("LITERAL", "RANGE"):
        char = chr(value if kind == "LITERAL" else value[0])
        names = {"R": "R", "AL": "R", "L": "L", "EN": "E", "AN": "E", "CS": ".", "ES": "."}
        return "R" if char == _ENTRY else names.get(unicodedata.bidirectional(char), "N")
    if kind == "CATEGORY":
        return {"CATEGORY_DIGIT": "E", "CATEGORY_SPACE": "N"}.get(str(value), "R")
    if kind == "IN":
        inside = set(map(_direction, value))
    elif kind in ("BRANCH", "SUBPATTERN", "MAX_REPEAT", "MIN_REPEAT"):
        inside = {
            _direction(x) for way in (value[1] if kind == "BRANCH" else value[-1:]) for x in way
        }
    else:
        return "N" if kind == "AT" else "R"
    # Numbers with a space between them are two, and the first stands on the right.
    if "R" in inside or ({"E", "N"} <= inside and "L" not in inside):
        return "R"
    return next((one for one in "LEN." if one in inside), "N")


def _members(leaf: _Leaf, alphabet: str) -> Iterator[bool]:
    """Whether a leaf matches each symbol, and then whether it is the placeholder."""
    yield from map(leaf.holds, alphabet)
    yield leaf.test is None


# From a regular expression over a few letters to its minimal deterministic automaton.

DEAD = -1
_MOST_WORK = 2_000_000


def smallest_automaton(
    regex: str, letters: Sequence[str], in_words: Sequence[bool]
) -> Automaton | None:
    """With a column for each letter, or None if it takes too many states.

    `regex` is in automata-lib's syntax, and `in_words` tells which letters are those of words.
    """
    from automata.fa.dfa import DFA
    from automata.fa.nfa import NFA

    nfa = NFA.from_regex(regex, input_symbols={*letters, NEVER, BOUNDARY})
    if not (found := _subsets(nfa, dict(zip(letters, in_words, strict=True)))):
        return None
    smallest = DFA(
        states=set(found[0]),
        input_symbols=nfa.input_symbols,
        transitions=found[0],
        initial_state=0,
        final_states=found[1],
        allow_partial=True,
    ).to_partial(minify=True)
    states = sorted(smallest.states, key=lambda state: state != smallest.initial_state)
    number = {state: place for place, state in enumerate(states)}
    targets = [[number.get(smallest.transitions[s].get(x), DEAD) for x in letters] for s in states]
    finals = [state in smallest.final_states for state in states]
    return Automaton(np.array(targets, np.int32), np.array(finals))


def _subsets(nfa: Any, in_words: dict[str, bool]) -> tuple[dict, set[int]] | None:
    """The library's own subset construction cannot be stopped when it explodes.

    A state is two subsets: those from which a word's letter goes on, and any other letter or the
    end. They differ by the boundaries that may be crossed.
    """

    def closure(states: set[int], free: tuple[str, ...]) -> frozenset[int]:
        waiting = list(states)
        while waiting:
            arcs = nfa.transitions.get(waiting.pop(), {})
            new = {target for letter in free for target in arcs.get(letter, ())} - states
            states |= new
            waiting += new
        return frozenset(states)

    def after(states: set[int], in_word: bool) -> tuple[frozenset[int], frozenset[int]]:
        alike = closure(states, ("",))
        unlike = closure(states, ("", BOUNDARY)) if has_boundary else alike
        return (unlike, alike) if in_word else (alike, unlike)

    has_boundary = any(BOUNDARY in arcs for arcs in nfa.transitions.values())
    pairs = [after({nfa.initial_state}, False)]
    numbers, moves, work = {pairs[0]: 0}, {}, 0
    for number, pair in enumerate(pairs):
        reached: dict[str, set[int]] = {}
        for state in pair[0] | pair[1]:
            for letter, targets in nfa.transitions.get(state, {}).items():
                if letter in in_words and state in pair[in_words[letter]]:
                    reached.setdefault(letter, set()).update(targets)
        closed = {letter: after(reached[letter], in_words[letter]) for letter in sorted(reached)}
        for target in closed.values():
            if numbers.setdefault(target, len(pairs)) == len(pairs):
                pairs.append(target)
        moves[number] = {letter: numbers[target] for letter, target in closed.items()}
        work += sum(len(target[0]) for target in closed.values())
        if len(pairs) > MAX_STATES or work > _MOST_WORK:
            return None
    return moves, {numbers[pair] for pair in pairs if pair[0] & nfa.final_states}


# From a match in the model's characters back to the characters that the pattern has.


class Restorer:
    """Undoes a pattern's stand-ins: 1914-1918 becomes 1914–1918 if it has only that dash."""

    def __init__(self, expression: Expression, alphabet: str) -> None:
        self._ways = expression.stand_ins(alphabet)
        if self._ways:
            extended = "".join(dict.fromkeys(alphabet + "".join(char for char, _ in self._ways)))
            self._columns = {char: column for column, char in enumerate(extended)}
            self._automaton = expression.automaton(extended)

    def __call__(self, pieces: Sequence[str | None]) -> list[str | None]:
        """The match with the fewest stand-ins. A piece is a character, or None for an entry."""
        if not self._ways:
            return list(pieces)
        # Dijkstra's search, in which the tie between two texts goes to the first in Unicode.
        waiting: list[tuple[int, tuple[str, ...], int, int]] = [(0, (), 0, 0)]
        seen = set()
        while waiting:
            cost, text, at, state = heapq.heappop(waiting)
            if (at, state) in seen:
                continue
            seen.add((at, state))
            if at == len(pieces) and self._automaton.finals[state]:
                return [char or None for char in text]
            steps = [(piece or "", 1, 0) for piece in pieces[at : at + 1]]
            steps += [
                (char, len(way), 1)
                for char, way in self._ways
                if list(way) == list(pieces[at : at + len(way)])
            ]
            for char, size, price in steps:
                target = int(self._automaton.targets[state, self._columns.get(char, -1)])
                if target != DEAD:
                    heapq.heappush(waiting, (cost + price, (*text, char), at + size, target))
        return list(pieces)
