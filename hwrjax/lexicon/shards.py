"""A lexicon spelled for one model and split into trees."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.errors import HwrjaxError, warn
from hwrjax.kind import Kind
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.spelling import Speller, Spellings, chunks, spell_entries, speller_of
from hwrjax.lexicon.tree import Tree, build_trees
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, bucket
from hwrjax.text import GAPS

_SMALL_LETTERS_IN_WORDS = 2 / 3
"""Their least share of the characters. Codes, numbers and abbreviations have fewer."""


class Shard(Node):
    """A part of a lexicon, as a pytree to pass to `recognize`. Its fields are not public.

    Attributes:
        entries: The likeliest entry of each spelling in the whole lexicon.
        log_priors: Each symbol's log frequency in the whole lexicon.
        closes_gaps: The kinds of gap in a number that it forgives.
        uncounted_words: Whether the lexicon has no counts, and holds words rather than codes.
        languages: Those of the model's spelling that stand in for the counts.
    """

    kind: ClassVar[Kind] = Kind.LIST

    tree: Tree
    entries: Int[AnyArray, " spellings"]
    log_priors: Float[AnyArray, " symbols"]
    closes_gaps: Bool[AnyArray, " kinds"]
    uncounted_words: Bool[AnyArray, ""]
    languages: Bool[AnyArray, " languages"] | None = None


class ShardedLexicon(NamedTuple):
    """The shards, and the way back from a spelling to all the entries that share it.

    Attributes:
        owners: Entries, grouped by spelling, the likeliest of each group first.
        starts: Where each spelling's group starts.
        most_spellings: The most spellings that one entry has.
        unspelled: The entries that the alphabet cannot spell.
    """

    shards: list[Shard]
    owners: Int[AnyArray, " pairs"]
    starts: Int[AnyArray, " spellings+1"]
    most_spellings: int
    unspelled: Int[AnyArray, " unspelled"]

    def entries_of(self, row: int) -> list[int]:
        """The entries that have this spelling."""
        return self.owners[self.starts[row] : self.starts[row + 1]].tolist()


class DistinctSpellings(NamedTuple):
    """Each spelling once, in the order of the list. `ShardedLexicon` describes the other fields."""

    spellings: Spellings
    owners: Int[np.ndarray, " pairs"]
    starts: Int[np.ndarray, " spellings+1"]

    @property
    def likeliest(self) -> Int[np.ndarray, " spellings"]:
        """The entry that stands for each spelling."""
        return self.owners[self.starts[:-1]]


def shard_lexicon(lexicon: Lexicon, speller: str | Speller, count: int = 1) -> ShardedLexicon:
    """Spell every entry, and split the spellings into `count` trees of one shape."""
    alphabet, distinct = speller_of(speller).alphabet, distinct_spellings(lexicon, speller)
    spellings, likeliest = distinct.spellings, distinct.likeliest
    counts = np.sum([np.bincount(x, minlength=len(alphabet)) for _, x in spellings.columns()], 0)
    log_priors = np.log((counts + 1) / np.sum(counts + 1)).astype(np.float32)
    trees = build_trees(spellings, alphabet, lexicon.log_priors[likeliest], shards=count)
    entries = np.pad(likeliest, (0, bucket(len(likeliest), smallest=1024) - len(likeliest)))
    spelled = np.bincount(distinct.owners, minlength=len(lexicon))
    room, matter = gaps_in_list(lexicon)
    small = np.average([char.islower() for char in alphabet], weights=counts)
    uncounted_words = np.array(small >= _SMALL_LETTERS_IN_WORDS and not lexicon.has_counts)
    shards = [Shard(tree, entries, log_priors, room & ~matter, uncounted_words) for tree in trees]
    return ShardedLexicon(shards, *distinct[1:], int(spelled.max()), np.flatnonzero(spelled == 0))


def distinct_spellings(lexicon: Lexicon, speller: str | Speller) -> DistinctSpellings:
    """Spell every entry, and group the entries by their spellings."""
    alphabet, owner_chunks, altered_chunks = speller_of(speller).alphabet, [], []

    def texts() -> Iterator[str]:
        others = [text for _, text in lexicon.variants]
        variants = spell_entries(others, speller) if others else ()
        owned = ((lexicon.variants[at][0], text) for at, text in variants)
        for pairs in chunks(chain(spell_entries(lexicon.entries, speller), owned)):
            owner_chunks.append(np.array([entry for entry, _ in pairs], np.int32))
            altered_chunks.append(np.array([text != lexicon.entries[at] for at, text in pairs]))
            yield from (text for _, text in pairs)

    spellings = Spellings.of(texts(), alphabet)
    if not owner_chunks:
        remedy = "Check the file's encoding, or train a model on this script."
        if re.search(r"\\[dws]|\[.+\]|\{\d", lexicon.entries[0]):
            remedy = "It looks like a regular expression: give it with --pattern."
        raise HwrjaxError(
            f"{lexicon.name}: no entry, such as {lexicon.entries[0]!r}, can be spelled with the "
            f"model's characters. {remedy}"
        )
    order, new = spellings.sort(alphabet)
    first, rows = np.zeros(len(order), bool), np.empty_like(order)
    first[order[new]] = True
    rows[order] = (first.cumsum(dtype=np.int32) - 1)[order[new]][new.cumsum(dtype=np.int32) - 1]
    owners, altered = np.concatenate(owner_chunks), np.concatenate(altered_chunks)
    pairs = np.sort(np.unique(rows * np.int64(len(lexicon)) + owners, return_index=True)[1])
    rows, owners, altered = rows[pairs], owners[pairs], altered[pairs]
    # Among equals, an entry that is spelled as it stands goes before one that needed a stand-in.
    owners = owners[np.lexsort((altered, -lexicon.log_priors[owners], rows))]
    starts = np.r_[0, np.bincount(rows).cumsum()].astype(np.int32)
    return DistinctSpellings(spellings.pick(np.flatnonzero(first)), owners, starts)


def warn_of_unspelled(lexicon: Lexicon, unspelled: Int[AnyArray, " unspelled"]) -> None:
    """Say which entries are left out, if any."""
    if len(unspelled):
        examples = ", ".join(repr(lexicon.entries[entry]) for entry in unspelled[:3])
        warn(
            f"{lexicon.name}: {len(unspelled):,} of {len(lexicon):,} entries, such as "
            f"{examples}, hold characters that the model lacks, and are left out."
        )


# Which gaps in a number a list can forgive.


def gaps_in_list(lexicon: Lexicon) -> Bool[np.ndarray, "2 kinds"]:
    """For each of `GAPS`: whether an entry has room for one, and whether one tells two apart."""
    texts = [text for text in map("\n".join, chunks(lexicon.entries)) if re.search(r"\d", text)]

    def has_room(before: str, after: str) -> bool:
        return any(re.search(before + after, text) for text in texts)

    def matters(before: str, after: str) -> bool:
        gap = re.compile(f" (?<={before} )(?={after})")
        spaced = (one for text in filter(gap.search, texts) for one in text.split("\n"))
        closed = [gap.sub("", entry) for entry in filter(gap.search, spaced)]
        distinct = set(closed)
        return len(distinct) < len(closed) or not distinct.isdisjoint(lexicon.entries)

    room = [has_room(*gap) for gap in GAPS]
    return np.array([room, [own and matters(*gap) for own, gap in zip(room, GAPS, strict=True)]])
