"""The search through a known text, against the enumeration of all that it may choose."""

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from hwrjax.search import transcription
from hwrjax.search.transcription import ScoredLine, Sentence, place_lines


def span_score(scores, sentence, start, end):
    @cache
    def best(frame, place, held):
        ways = [0.0] if (frame, place) == (len(scores), end) else [-np.inf]
        if place < end:
            ways.append(best(frame, place + 1, False) - sentence.omissions[place])
        if frame < len(scores):
            ways.append(scores[frame, 0] + best(frame + 1, place, False))
            for after in [place] * held + [place + 1] * (place < end):
                symbol = sentence.symbols[after - 1]
                ways.append(scores[frame, symbol] + best(frame + 1, after, True))
        return max(ways)

    return best(0, start, False)


def page_score(spans, own_scores, lines, sentence):
    total, place = 0.0, 0
    for span, own, line in zip(spans, own_scores, lines, strict=True):
        if span is None:
            total -= transcription._UNPLACED
            continue
        leap = np.log(len(sentence.openings))
        if span[0] > place:
            further = transcription._LEAP_A_CHARACTER * (span[0] - place)
            leap = min(leap, transcription._SHORT_LEAP + further)
        total -= (leap + sentence.openings[span[0]]) * (span[0] != place)
        total, place = total + own[span] - line.endings[span[1]], span[1]
    return total


@pytest.mark.parametrize("seed", range(8))
def test_the_best_placement_and_its_margins(seed):
    random = np.random.default_rng(seed)
    sentence = Sentence(random.integers(1, 4, 4), random.uniform(0, 3, 4), random.uniform(0, 2, 5))
    lines = [ScoredLine(random.normal(-1, 3, (4, 4)), random.uniform(0, 2, 5)) for _ in range(3)]
    spans = list(combinations_with_replacement(range(5), 2))
    own = [{span: span_score(one.scores, sentence, *span) for span in spans} for one in lines]
    pages = {p: page_score(p, own, lines, sentence) for p in product([None, *spans], repeat=3)}
    best = max(pages, key=pages.get)

    def margin(chosen):
        return pytest.approx(pages[best] - max(pages[page] for page in pages if chosen(page)))

    placed = place_lines(lines, sentence)
    assert tuple(one and (one.start, one.end) for one in placed) == best
    for row, one in ((row, one) for row, one in enumerate(placed) if one):
        assert one.fit.sum() == pytest.approx(own[row][best[row]])
        assert (np.diff(one.marks[one.marks >= 0]) > 0).all()
        assert one.unplaced == margin(lambda p, row=row: p[row] is None)
        for side, place in product((0, 1), range(5)):
            found = (one.starts, one.ends)[side][place]
            assert found == margin(lambda p, r=row, s=side, at=place: p[r] and p[r][s] == at)
