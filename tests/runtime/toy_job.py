"""A job on text files, which workers import."""

import os
import signal
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import Source
from hwrjax.runtime.jobs import Job


@dataclass
class Shout(Job):
    """Each file's text in capitals. It notes in `log` what each process does."""

    log: Path
    batch: int = 1

    def start(self):
        self._note("start")
        warn("started")
        return partial(map, self._shout)

    def failed(self, source, error):
        return error

    def notes(self):
        return [line.split() for line in self.log.read_text().splitlines()]

    def _shout(self, source):
        try:
            text = source.load()
        except HwrjaxError as error:
            return str(error)
        is_first = all(what != text for _, what in self.notes())
        self._note(text)
        if text == "poison" or (text == "accident" and is_first):
            os.kill(os.getpid(), signal.SIGKILL)
        if text == "odd":
            warn(f"{source.name}: is odd")
        return text.upper()

    def _note(self, what):
        with self.log.open("a") as file:
            file.write(f"{os.getpid()} {what}\n")


def text_files(*texts):
    """In the current folder, by relative paths. None is a file that does not exist."""
    paths = [Path(f"{number}.txt") for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        if text is not None:
            path.write_text(text)
    return [Source(str(path), partial(_text_of, path)) for path in paths]


def _text_of(path):
    if not path.exists():
        raise HwrjaxError(f"{path}: is missing")
    return path.read_text()
