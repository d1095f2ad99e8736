"""Slow, plain versions of the algorithms, which share no recurrence with the package."""

import itertools
import math
from functools import reduce

import numpy as np

from hwrjax.models.hybrid import EMITTING_ARCS, NULL_ARCS


def arc_paths(hmms, observed, text):
    """Each path of a word's HMM: its score, and steps of (place, model, state, arc, frame)."""
    alphabet = hmms.alphabet

    def walk(position, case, model, state, frame, score, steps):
        if model is None and position == len(text):
            if frame == len(observed):
                yield score, steps
        elif model is None:
            char = text[position]
            kind = 0 if char.isupper() else 1 if char.islower() else 2
            for new, written in enumerate((char.upper(), char.lower())):
                cost = hmms.case_changes[kind, case, new]
                if cost > -np.inf:
                    own = alphabet.index(written)
                    yield from walk(position, new, own, 0, frame, score + cost, steps)
        else:
            for arc, (source, _) in enumerate(NULL_ARCS):
                if source == state:
                    left = score + hmms.null[model, arc]
                    yield from walk(position + 1, case, None, 0, frame, left, steps)
            for arc, (source, target) in enumerate(EMITTING_ARCS):
                if source == state and frame < len(observed):
                    cost = (
                        hmms.emitting[model, arc] + hmms.outputs[observed[frame], model, arc].sum()
                    )
                    step = (position, model, target, arc, frame)
                    yield from walk(
                        position, case, model, target, frame + 1, score + cost, (*steps, step)
                    )

    return list(walk(0, 0, None, 0, 0, 0.0, ()))


def best_arc_score(hmms, observed, text):
    return max((score for score, _ in arc_paths(hmms, observed, text)), default=-np.inf)


def span_score(table, symbols, plus=max):
    """The best split of the cuts among the symbols, with a dictionary for a trellis."""
    best = {(0, 0): 0.0}
    _, cases, durations, _ = table.scores.shape
    for symbol in symbols:
        after = {}
        for (cut, case), score in best.items():
            for new, duration in itertools.product(range(cases), range(durations)):
                if cut + duration <= table.length:
                    total = score + table.transitions[symbol, case, new]
                    total += table.scores[symbol, new, duration, cut + duration]
                    key = (cut + duration, new)
                    after[key] = plus(after.get(key, -np.inf), total)
        best = after
    return reduce(plus, (x for (cut, _), x in best.items() if cut == table.length), -np.inf)


def ctc_paths(log_probs):
    """The scores of all frame labellings, by the string that they collapse to. The blank is 0."""
    strings = {}
    for path in itertools.product(range(log_probs.shape[1]), repeat=len(log_probs)):
        symbols = tuple(label - 1 for label, _ in itertools.groupby(path) if label)
        score = sum(float(log_probs[frame, label]) for frame, label in enumerate(path))
        strings.setdefault(symbols, []).append(score)
    return strings


def ctc_score(log_probs, symbols):
    """The textbook forward pass, in float64."""
    labels = [0]
    for symbol in symbols:
        labels += [symbol + 1, 0]
    alpha = [0.0] + [-math.inf] * (len(labels) - 1)
    for frame in log_probs:
        before = list(alpha)
        for state, label in enumerate(labels):
            reach = 2 if state > 1 and label and label != labels[state - 2] else 1
            alpha[state] = (
                np.logaddexp.reduce(before[max(0, state - reach) : state + 1]) + frame[label]
            )
    return np.logaddexp.reduce(alpha[-2:])


def n_best(scores, count):
    """Rows and scores as the search gives them: ties by row, and -1 where nothing fits."""
    order = sorted(range(len(scores)), key=lambda row: -scores[row])[:count]
    rows = [row if scores[row] > -np.inf else -1 for row in order]
    spare = count - len(rows)
    return rows + [-1] * spare, [scores[row] for row in order] + [-np.inf] * spare
