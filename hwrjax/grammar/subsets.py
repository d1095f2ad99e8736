"""From a regular expression over a few letters to its minimal deterministic automaton."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

MAX_STATES = 1024
DEAD = -1
NEVER, BOUNDARY = "\U0010fffd", "\U0010fffc"
"""A letter that is never followed, and one that stands between a word's letter and any other."""
_MOST_WORK = 2_000_000


class Automaton(NamedTuple):
    """State 0 is the start. The last column of `targets` is for a whole entry of the lexicon."""

    targets: Int[np.ndarray, "states symbols+1"]
    finals: Bool[np.ndarray, " states"]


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
