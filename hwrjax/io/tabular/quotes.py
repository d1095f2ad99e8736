"""Tell the quotes that enclose a cell of delimited text from those that are part of it."""

import re

from hwrjax.errors import HwrjaxError, warn

_MOST_BREAKS = 2


def escape_stray_quotes(text: str, delimiter: str, name: str) -> str:
    """Text from which the csv module loses no quote and no row.

    Many programs write tab-separated text with no quoting at all, so there a quote that encloses
    no cell is text. With any other delimiter, one that is left open is an error.
    """
    if '"' not in text:
        return text
    mark = re.escape(delimiter)
    enclosing = rf'(?:[^"\n]++|"")*+"[^\S\n{mark}]*+(?:{mark}|$)'
    doubtful = re.compile(rf'(?:^|(?<={mark})) *+"(?:(?P<plain>{enclosing})|[^\n{mark}]*)', re.M)
    spanning = re.compile(rf' *"((?:[^"]++|"")*+)"[^\S\n{mark}]*(?={mark}|$)', re.M)
    parts, strays, joined, copied, at = [], [], [], 0, 0

    def place(start: int) -> str:
        line = text.count("\n", 0, start) + 1
        return f"{name}, line {line}"

    while cell := doubtful.search(text, at):
        at = cell.end()
        if cell["plain"] is not None:
            continue
        lines = spanning.match(text, cell.start())
        if lines and not _swallows_rows(lines, delimiter):
            joined.append(cell.start())
            at = lines.end()
        elif delimiter == "\t" or (not lines and cell[0].count('"') > 1):
            strays.append(cell.start())
            parts += [text[copied : cell.start()], '"', cell[0].replace('"', '""'), '"']
            copied = at
        else:
            breaks = lines[1].count("\n") if lines else 0
            harm = f"swallows the next {breaks} lines" if breaks else "is never closed"
            raise HwrjaxError(f"{place(cell.start())}: a stray quote {harm}. Close or remove it.")
    if strays:
        warn(f"{place(strays[0])}: took a quote that encloses no cell for part of the text.")
    if joined:
        warn(f"{place(joined[0])}: a cell in quotes goes on in the next line. If not, close it.")
    return "".join([*parts, text[copied:]])


def _swallows_rows(cell: re.Match[str], delimiter: str) -> bool:
    """Whether a cell of several lines is too long, or has lines that start like its own row."""
    text, (_, *others) = cell.string, cell[1].split("\n")
    own = text[text.rfind("\n", 0, cell.start()) + 1 : cell.end()]
    return len(others) > _MOST_BREAKS or any(
        delimiter in line
        and (delimiter == "\t" or _start(line, delimiter) == _start(own, delimiter))
        for line in others
    )


def _start(line: str, delimiter: str) -> str:
    """The kind of a line's first cell: a number, a file's name, or words."""
    first = line.partition(delimiter)[0].strip(' "')
    return "number" if first.isdecimal() else "".join(re.findall(r"\.\w{3,4}$", first)) or "words"
