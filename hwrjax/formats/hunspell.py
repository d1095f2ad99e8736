"""Hunspell dictionaries: stems with flags, and the affix file that says what the flags add."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.text_files import read_bytes, read_text

_STEM = re.compile(r"((?:\\/|[^/\t])+?)(?:/(\S*))?(?:\t.*| +\w\w:.*| *)")
_NO_WORD = ("NEEDAFFIX", "PSEUDOROOT", "ONLYINCOMPOUND", "FORBIDDENWORD")


class _Affix(NamedTuple):
    is_prefix: bool
    combines: bool
    strip: str
    add: str
    flags: set[str]
    condition: re.Pattern[str]

    def fits(self, word: str) -> bool:
        has_end = word.startswith if self.is_prefix else word.endswith
        return has_end(self.strip) and bool(self.condition.search(word))

    def on(self, word: str) -> str:
        if self.is_prefix:
            return self.add + word.removeprefix(self.strip)
        return word.removesuffix(self.strip) + self.add


def declared_encoding(path: Path) -> str | None:
    """The code page that the affix file beside a dictionary names."""
    rules = _affix_file(path)
    found = rules and re.search(rb"^SET\s+(?:microsoft-)?([\w-]+)", read_bytes(rules), re.MULTILINE)
    return found[1].decode() if found else None


def is_dictionary(lines: list[str], path: Path) -> bool:
    """It starts with its number of stems."""
    if len(lines) < 2 or not lines[0].isdecimal():
        return False
    flagged = any(re.match(r"[^\W\d][^/]*/\w", line) for line in lines[1:200])
    counted = 0.5 <= int(lines[0][:12]) / (len(lines) - 1) <= 2
    return path.suffix.lower() == ".dic" or (flagged and counted)


def words_of(lines: list[str], path: Path, encoding: str | None) -> Iterator[str]:
    """Every stem with its prefixes and suffixes. Compounds are not formed."""
    rules = _affix_file(path)
    if rules is None and any("/" in line for line in lines):
        warn(
            f"{path}: is a Hunspell dictionary, and only its stems were read. For their other "
            f"forms, give it the suffix .dic and put {path.stem}.aff beside it."
        )
    affixes = _Affixes(read_text(rules, encoding) if rules else "", rules)
    for line in lines[1:]:
        if not line.startswith("#") and (stem := _STEM.fullmatch(line)):
            yield from affixes.forms(stem[1].replace("\\/", "/"), affixes.flags(stem[2] or ""))


def _affix_file(path: Path) -> Path | None:
    rules = path.with_suffix(".aff") if path.suffix.lower() == ".dic" else None
    return rules if rules and os.path.isfile(rules) else None  # noqa: PTH113


class _Affixes:
    def __init__(self, text: str, path: Path | None) -> None:
        rows = [row for line in text.split("\n") if len(row := line.split()) > 1]
        settings = {row[0]: row[1] for row in rows}
        self._flag = {"long": "..", "num": r"\d+"}.get(settings.get("FLAG", ""), ".")
        self._aliases = [row[1] for row in rows if row[0] == "AF"]
        self._no_word = {settings[name] for name in _NO_WORD if name in settings}
        self._forbidden = settings.get("FORBIDDENWORD")
        self._rules: dict[str, list[_Affix]] = defaultdict(list)
        combines: dict[tuple[str, str], bool] = {}
        for kind, flag, *rule in (row for row in rows if row[0] in ("PFX", "SFX")):
            try:
                if (kind, flag) in combines:
                    self._rules[flag].append(self._affix(kind, combines[kind, flag], *rule[:3]))
                else:
                    combines[kind, flag] = rule[0] == "Y"
            except (TypeError, IndexError, re.error) as error:
                raise HwrjaxError(
                    f"{path}: a rule of {kind} {flag} is broken. Correct it."
                ) from error

    def flags(self, written: str) -> set[str]:
        if written.isdecimal() and int(written) < len(self._aliases):
            written = self._aliases[int(written)]
        return set(re.findall(self._flag, written))

    def forms(self, stem: str, flags: set[str]) -> Iterator[str]:
        if self._forbidden in flags:
            return
        once = list(self._extended(stem, flags, prefix=False))
        twice = [two for word, one in once for two in self._extended(word, one.flags, prefix=False)]
        found = [(stem, flags), *((word, affix.flags) for word, affix in once + twice)]
        found += [(word, affix.flags) for word, affix in self._extended(stem, flags, prefix=True)]
        for suffixed, suffix in once + twice:
            both = self._extended(suffixed, flags | suffix.flags, prefix=True)
            found += [(word, one.flags) for word, one in both if one.combines and suffix.combines]
        yield from (word for word, own in found if not own & self._no_word)

    def _extended(self, word: str, flags: set[str], prefix: bool) -> Iterator[tuple[str, _Affix]]:
        for flag in sorted(flags):
            for affix in self._rules.get(flag, ()):
                if affix.is_prefix == prefix and affix.fits(word):
                    yield affix.on(word), affix

    def _affix(self, kind: str, combines: bool, strip: str, add: str, when: str = ".") -> _Affix:
        add, _, flags = add.partition("/")
        strip, add = ("" if part == "0" else part for part in (strip, add))
        when = "".join(char if char in "[]^." else re.escape(char) for char in when)
        condition = re.compile(f"^{when}" if kind == "PFX" else f"{when}$")
        return _Affix(kind == "PFX", combines, strip, add, self.flags(flags), condition)
