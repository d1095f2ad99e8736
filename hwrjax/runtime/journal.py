"""What workers have finished, kept in the cache until their run ends, so that it can go on."""

import sqlite3
import zlib
from contextlib import suppress
from typing import Any

from hwrjax.io.storage.cache import cache_path, is_private, make_folder, prune_cached

_MOST_BYTES = 4 * 2**30


class Journal:
    """One job's results by their inputs' keys. It is done without wherever the disk fails it."""

    def __init__(self, job: str | None) -> None:
        self._path = cache_path("runs", (job or "").encode()).with_suffix(".sqlite")
        self._database = (self._open() or self._open()) if job else None

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, kind: type | None, *_: Any) -> None:
        """Only a run that has reached its end forgets its results."""
        if self._database is None:
            return
        with suppress(sqlite3.Error, OSError):
            # Another run of the same job may have stopped on other inputs.
            if kind is None:
                self._database.execute("DELETE FROM results WHERE key IN (SELECT key FROM used)")
            is_empty = not self._database.execute("SELECT 1 FROM results LIMIT 1").fetchone()
            self._database.close()
            if is_empty:
                self._path.unlink()
        prune_cached("runs")

    def get(self, key: str) -> bytes | None:
        """What `put` was given, unless that is damaged."""
        with suppress(sqlite3.Error, zlib.error, TypeError):
            if self._database is not None:
                self._database.execute("INSERT OR IGNORE INTO used VALUES (?)", (key,))
                rows = self._database.execute("SELECT content FROM results WHERE key = ?", (key,))
                return next((zlib.decompress(content) for (content,) in rows.fetchall()), None)
        return None

    def put(self, key: str, content: bytes) -> None:
        """Keep one batch's results."""
        with suppress(sqlite3.Error, OSError):
            if self._database is not None and self._path.stat().st_size < _MOST_BYTES:
                row = key, zlib.compress(content, 1)
                self._database.execute("INSERT OR REPLACE INTO results VALUES (?, ?)", row)

    def _open(self) -> sqlite3.Connection | None:
        """A damaged file is deleted, so that a second try makes a new one."""
        try:
            make_folder(self._path)
            if self._path.exists() and not is_private(self._path):
                self._path.unlink()
            database = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
            database.executescript(
                "PRAGMA synchronous = OFF;"
                "CREATE TABLE IF NOT EXISTS results (key TEXT PRIMARY KEY, content BLOB);"
                "CREATE TEMPORARY TABLE used (key TEXT PRIMARY KEY);"
            )
        except (sqlite3.OperationalError, OSError):
            return None
        except sqlite3.Error:
            with suppress(OSError):
                self._path.unlink()
            return None
        return database
