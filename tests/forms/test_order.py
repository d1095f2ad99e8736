"""The order of a pile's pages, of a column's numbers, and ditto marks."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.forms.cells import CutCell, with_dittos
from hwrjax.forms.copies import records_of
from hwrjax.forms.counting import in_order, marginals
from hwrjax.forms.form import Field, FilledPage, Form, Place, ReadCell
from hwrjax.forms.template import corners_of
from tests.forms.sheets import read_page

CORNERS = corners_of((0, 0, 9, 9)).tolist()
FRONT, BACK = (Form(None, (Field(name, (0, 0, 9, 9)),), ()) for name in "12")
TWO_PAGES = FRONT._replace(later=(BACK,))


def documents(pile):
    """Each sheet is a person's letter and a page's number. Gives the owners in each record."""
    scans = [
        FilledPage(
            f"pile.pdf#{at}",
            "",
            [ReadCell(Place(None, None, n), [(who, 1)], False, CORNERS, "", page=int(n) - 1)],
            [],
        )
        for at, (who, n) in enumerate(pile.split(), 1)
    ]
    records = list(records_of(scans, TWO_PAGES))
    owners = ["".join(cell.text for cell in one.cells.values()) for one in records if one.cells]
    assert sum(bool(one.error) for one in records) == sum(len(one) == 1 for one in owners)
    return " ".join(owners)


@pytest.mark.parametrize(
    ("pile", "expected"),
    [
        ("a1 a2 b1 b2", "aa bb"),
        ("a1 a2 b2 c1 c2", "aa b cc"),
        ("a2 b1 b2 c1 c2", "a bb cc"),
        ("a1 a1 a2 b1 b2 b2", "a aa bb b"),
        ("a1 b1 c1 a2 b2 c2", "a b c a b c"),
        ("a2 a1 b2 b1 c2 c1 d2 d1", "a a b b c c d d"),
    ],
)
def test_no_page_is_joined_to_another_persons(pile, expected):
    assert documents(pile) == expected


@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0, 99))
def test_the_marginals_are_those_of_every_way_through_a_column(sizes, seed):
    random = np.random.default_rng(seed)
    fits, steps = (
        list(map(random.random, sizes)),
        list(map(random.random, itertools.pairwise(sizes))),
    )
    ways = np.zeros(sizes)
    for way in np.ndindex(*sizes):
        ways[way] = np.prod([fit[at] for fit, at in zip(fits, way, strict=True)])
        ways[way] *= np.prod([x[at] for x, at in zip(steps, itertools.pairwise(way), strict=True)])
    for row, share in enumerate(marginals(fits, steps)):
        others = tuple(set(range(len(sizes))) - {row})
        np.testing.assert_allclose(share, ways.sum(others) / ways.sum())


@pytest.mark.parametrize(
    ("order", "read", "expected"),
    [
        ("consecutive", "561 562 503 564", "561 562 563? 564"),
        ("consecutive", "561 562 503/563 564", "561 562 563 564"),
        ("consecutive", "561 562 570 571 - 572", "561 562 570 571  572"),
        ("consecutive", "007 008 069 010", "007 008 009? 010"),
        ("rising", "12 40 40 95", "12 40 40 95"),
        ("rising", "12 40 15/75 95", "12 40 75 95"),
        ("rising", "12 40 15 95", "12 40? 15? 95"),
    ],
)
def test_a_column_is_decoded_as_a_whole(order, read, expected):
    def cell(word):
        texts = word.strip("-").split("/")
        shares = (0.7, 0.29) if texts[1:] else (0.99,)
        return ReadCell(None, list(zip(texts, shares, strict=True)), False, CORNERS, "")

    column = in_order(list(map(cell, read.split())), Field("n", None, order=order))
    assert " ".join(one.text + "?" * one.rejected for one in column) == expected


def test_a_ditto_takes_the_value_above_and_its_doubt():
    page = read_page("a", ("tea", '"'), ('"', "5"), ("rum", '"'), ('"', '"'), rejected=["rum"])
    page = page._replace(cells=[cell._replace(repeats=True) for cell in page.cells])
    rows = [[x.text + "?" * x.rejected for x in one.cells.values()] for one in page.records()]
    assert rows == [["tea", '"?'], ["tea", "5"], ["rum?", "5"], ["rum?", "5"]]


def test_a_ditto_mark_is_told_from_eleven():
    def strokes(tall, *lefts):
        line = np.full((60, 120), 255, np.uint8)
        for left in lefts:
            line[15 : 15 + tall, left : left + 3] = 0
        return CutCell(Place("t", 1, "a"), None, None, None, (line,))

    cells = [strokes(32, 20, 50, 80), strokes(30, 40, 55), strokes(13, 40, 50), strokes(13, 40)]
    assert [cell.is_ditto for cell in with_dittos(cells)] == [False, False, True, False]
