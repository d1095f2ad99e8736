"""The list of a collection's pages and the search of their text, in SQLite.

The index holds nothing that the pages' records do not, so it may be deleted at any time.
"""

import hashlib
import json
import os
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

from natsort import natsorted
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

from hwrjax.collection.stored import Collection, StoredPage
from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.formats.exports import Edit
from hwrjax.results import words_of
from hwrjax.text import base_letters

SURE_WORD = 0.7
_SCHEMA = """
CREATE TABLE IF NOT EXISTS pages (
    id TEXT PRIMARY KEY, record BLOB, name TEXT, ink TEXT, stamp TEXT,
    lines INTEGER, checked INTEGER, doubtful INTEGER, is_behind INTEGER);
CREATE TABLE IF NOT EXISTS lines (
    id INTEGER PRIMARY KEY, page TEXT, number INTEGER, name TEXT, text TEXT, words TEXT);
CREATE INDEX IF NOT EXISTS by_page ON lines (page);
CREATE VIRTUAL TABLE IF NOT EXISTS terms USING fts5 (words, tokenize = ascii, detail = none);
CREATE VIRTUAL TABLE IF NOT EXISTS vocabulary USING fts5vocab (terms, row);
"""
_RIVAL, _NEAR = 0.3, 0.15
"""The share of a word's doubt that goes to another reading of it, and to a near spelling."""
_LETTERS_AN_ERROR, _MOST_ERRORS, _MOST_NEAR = 5, 2, 200

Token = tuple[str, str, float, list[str]]
"""A folded word, the word as it stands, its confidence, and its other readings."""


class ListedPage(NamedTuple):
    """A page in the list, and how many of its lines are of each kind."""

    id: str
    name: str
    lines: int
    checked: int
    doubtful: int


class FoundLine(NamedTuple):
    """A line that holds a query. Its `number` counts from 0, and `words` is what matched."""

    page: str
    number: int
    name: str
    text: str
    words: str
    probability: float


class Index:
    """Any thread or process may use it."""

    def __init__(self, collection: Collection) -> None:
        self._collection = collection

    def update(self, seconds: float = float("inf")) -> int:
        """Take in what has changed. Returns how many pages there was no time for."""
        deadline, suffix = time.monotonic() + seconds, self._collection.record_suffix
        with os.scandir(self._collection.hidden) as entries:
            times = {x.name: x.stat().st_mtime_ns for x in entries if x.name.endswith(suffix)}
        edited: dict[str, int] = {}
        with suppress(FileNotFoundError), os.scandir(self._collection.store.folder) as entries:
            edited = {x.name[:-5]: x.stat().st_mtime_ns for x in entries if x.name.endswith("json")}
        with self._database() as database:
            rows = database.execute("SELECT record, ink, stamp FROM pages")
            known = {os.fsdecode(record): (ink, stamp) for record, ink, stamp in rows}

        def stamp(record: str, ink: str) -> str:
            return f"{times[record]} {edited.get(ink)}"

        changed = [x for x in times if x not in known or known[x][1] != stamp(x, known[x][0])]
        with self._database() as database:
            for done, record in enumerate([*(known.keys() - times.keys()), *changed]):
                if time.monotonic() > deadline:
                    return max(1, len(changed) - done)
                with database:
                    self._forget(database, _id_of(record))
                    if record in times:
                        self._add(database, record, stamp)
        return 0

    def pages(self) -> list[ListedPage]:
        """In the order of their names."""
        with self._database() as database:
            rows = database.execute("SELECT id, name, lines, checked, doubtful FROM pages")
            return natsorted(map(ListedPage._make, rows), lambda one: (one.name.lower(), one.id))

    def page(self, identifier: str) -> StoredPage:
        """One of those that `pages` lists."""
        with self._database() as database:
            row = database.execute("SELECT record FROM pages WHERE id = ?", [identifier]).fetchone()
        if row is None:
            raise HwrjaxError("there is no such page. Go back to the list.")
        return StoredPage(self._collection, os.fsdecode(row[0]))

    def behind(self) -> list[tuple[StoredPage, str]]:
        """The pages whose files may lack a correction, each with a stamp of its state."""
        with self._database() as database:
            rows = database.execute("SELECT record, stamp FROM pages WHERE is_behind").fetchall()
        return [(StoredPage(self._collection, os.fsdecode(x)), stamp) for x, stamp in rows]

    def search(self, query: str | re.Pattern[str]) -> list[FoundLine]:
        """The likeliest first. Letter case, accents and punctuation do not count for a word."""
        select = "SELECT page, number, name, text, words FROM lines"
        with self._database() as database:
            if isinstance(query, re.Pattern):
                found = [x for row in database.execute(select) for x in _matching(query, *row)]
            elif wanted := folded(query):
                choices = [_near(database, word) for word in wanted]
                terms = " AND ".join(
                    "(" + " OR ".join(f'"{x}"' for x in one) + ")" for one in choices
                )
                select += " WHERE id IN (SELECT rowid FROM terms WHERE terms MATCH ?)"
                rows = database.execute(select, [terms])
                found = [x for row in rows for x in _holding(wanted, choices, *row)]
            else:
                raise HwrjaxError(f"the query {query!r} has no letter and no digit. Give a word.")
        return sorted(found, key=lambda one: (-one.probability, one.name))

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        path = self._collection.own_file("index-1.sqlite")
        try:
            with closing(sqlite3.connect(path, 60, isolation_level="IMMEDIATE")) as database:
                database.executescript(f"PRAGMA synchronous = OFF; {_SCHEMA}")
                yield database
        except sqlite3.DatabaseError as error:
            if not isinstance(error, sqlite3.OperationalError):
                path.unlink(missing_ok=True)
            raise HwrjaxError(f"{path}: cannot be used ({error}). Try again.") from error

    def _forget(self, database: sqlite3.Connection, page: str) -> None:
        database.execute(
            "DELETE FROM terms WHERE rowid IN (SELECT id FROM lines WHERE page = ?)", [page]
        )
        database.execute("DELETE FROM lines WHERE page = ?", [page])
        database.execute("DELETE FROM pages WHERE id = ?", [page])

    def _add(self, database: sqlite3.Connection, record: str, stamp: Any) -> None:
        page, identifier = (
            StoredPage(self._collection, record, with_characters=False),
            _id_of(record),
        )
        try:
            with faults_of(page.name):
                lines, ink = list(_lines_of(page)), page.ink
                is_behind = ink in self._collection.store and (
                    page.is_form or page.work.as_json() != page.record.work.as_json()
                )
        except HwrjaxError as error:
            warn(str(error))
            lines, ink, is_behind = [], "", False
        for (number, name, text, tokens, _), following in zip(
            lines, [*lines[1:], None], strict=False
        ):
            if following and tokens and following[3] and text.endswith(("-", "¬", "=")):
                # A word that a hyphen breaks is found on its first line.
                tokens[-1][3].append(tokens[-1][0] + following[3][0][0])
            row = identifier, number, name, text, json.dumps(tokens)
            at = database.execute("INSERT INTO lines VALUES (NULL, ?, ?, ?, ?, ?)", row).lastrowid
            terms = " ".join(x for word, _, _, rivals in tokens for x in (word, *rivals))
            database.execute("INSERT INTO terms (rowid, words) VALUES (?, ?)", [at, terms])
        states = [state for *_, state in lines]
        counts = len(states), states.count("checked"), states.count("doubtful"), is_behind
        own = identifier, os.fsencode(record), page.name, ink, stamp(record, ink), *counts
        database.execute("INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", own)


def folded(text: str) -> list[str]:
    """Its words in small letters, with no accents."""
    plain = text if text.isascii() else "".join(map(base_letters, text))
    return re.findall(r"[^\W_]+", plain.casefold())


def _id_of(record: str) -> str:
    return hashlib.sha256(os.fsencode(record)).hexdigest()[:16]


def _lines_of(page: StoredPage) -> Iterator[tuple[int, str, str, list[Token], str]]:
    """Each line's number, name, text, words and state."""

    def line(
        words: Any, rivals: list[str], edit: Edit | None, rejected: bool
    ) -> tuple[str, list[Token], str]:
        if edit and edit.text is not None:
            read = dict(words)
            words = [
                (x, 1.0 if edit.checked else read.get(x, SURE_WORD)) for x in edit.text.split()
            ]
            rivals = []
        tokens: list[Token] = [(x, word, sure, []) for word, sure in words for x in folded(word)]
        for rival in map(folded, rivals):
            for step in Levenshtein.editops([token[0] for token in tokens], rival):
                if step.tag == "replace":
                    tokens[step.src_pos][3].append(rival[step.dest_pos])
        is_doubtful = rejected or any(sure < SURE_WORD for _, sure in words)
        state = "checked" if edit and edit.checked else "doubtful" if is_doubtful else ""
        return " ".join(word for word, _ in words), tokens, state

    if page.is_form:
        listed = {cell.place for row in page.filled.rows() for cell in row}
        for at, cell in enumerate(page.filled.cells):
            if cell.place in listed:
                (text, sure), *others = cell.readings
                words, rivals = cell.words or [(text, sure)], [x for x, _ in others]
                yield (
                    at,
                    f"{page.name}#{cell.place}",
                    *line(words, rivals, cell.edit, cell.rejected),
                )
        return
    for at, ((_, edit), reading) in enumerate(zip(page.work.lines, page.readings, strict=True)):
        best, rivals = reading.hypotheses[:1], [one.text for one in reading.hypotheses[1:]]
        words = [(x.text, round(x.confidence, 3)) for one in best for x in words_of(one)]
        yield at, reading.input, *line(words, rivals, edit, reading.rejected)


def _near(database: sqlite3.Connection, word: str) -> dict[str, int]:
    """The collection's words that a misreading could have made of this one, with their errors."""
    if word.isdigit() or not (most := min(len(word) // _LETTERS_AN_ERROR, _MOST_ERRORS)):
        return {word: 0}
    select = "SELECT term FROM vocabulary WHERE length(term) BETWEEN ? AND ?"
    terms = [term for (term,) in database.execute(select, [len(word) - most, len(word) + most])]
    near = process.extract(
        word, terms, scorer=Levenshtein.distance, score_cutoff=most, limit=_MOST_NEAR
    )
    return {word: 0} | {term: int(errors) for term, errors, _ in near}


def _holding(wanted: list[str], choices: list[dict[str, int]], *row: Any) -> Iterator[FoundLine]:
    def chance(word: str, near: dict[str, int], token: Token) -> float:
        own, _, sure, rivals = token
        if own == word:
            return max(sure, 0.01)
        if word in rivals:
            return sure if word.startswith(own) else _RIVAL * (1 - sure)
        return _NEAR * (1 - sure) / near[own] if own in near and sure < SURE_WORD else 0.0

    tokens, best = json.loads(row[-1]), (0.0, 0)
    for start in range(len(tokens) - len(wanted) + 1):
        if tokens[start][0] in choices[0] or wanted[0] in tokens[start][3]:
            best = max(best, (min(map(chance, wanted, choices, tokens[start:])), start))
    if best[0]:
        words = dict.fromkeys(token[1] for token in tokens[best[1] : best[1] + len(wanted)])
        yield FoundLine(*row[:-1], " ".join(words), best[0])  # type: ignore[call-arg]


def _matching(pattern: re.Pattern[str], *row: Any) -> Iterator[FoundLine]:
    if match := pattern.search(row[3]):
        sure = [token[2] for token in json.loads(row[-1]) if token[0] in folded(match[0])]
        yield FoundLine(*row[:-1], match[0], min(sure, default=1.0))  # type: ignore[call-arg]
