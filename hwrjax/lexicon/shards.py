"""A lexicon spelled for one model and split into trees."""

import re
from typing import NamedTuple

import numpy as np
from flax import struct
from jaxtyping import Float, Int

from hwrjax.arrays import AnyArray
from hwrjax.buckets import bucket
from hwrjax.errors import HwrjaxError
from hwrjax.lexicon.spelling import Speller, spell_entries, speller_of
from hwrjax.lexicon.tree import Tree, build_trees, encode
from hwrjax.lexicon.words import Lexicon


class Shard(struct.PyTreeNode):
    """A part of a lexicon, as a pytree to pass to `recognize`. Its fields are not public.

    Attributes:
        entries: The likeliest entry of each spelling in the whole lexicon.
        log_priors: Each symbol's log frequency in the whole lexicon.
    """

    tree: Tree
    entries: Int[AnyArray, " spellings"]
    log_priors: Float[AnyArray, " symbols"]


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


def shard_lexicon(lexicon: Lexicon, speller: str | Speller, count: int = 1) -> ShardedLexicon:
    """Spell every entry, and split the spellings into `count` trees of one shape."""
    alphabet = speller_of(speller).alphabet
    row_of: dict[str, int] = {}
    pairs = {
        (row_of.setdefault(spelling, len(row_of)), entry): None
        for entry, spelling in spell_entries(lexicon.entries, speller)
    }
    if not pairs:
        remedy = "Check the file's encoding, or train a model on this script."
        if re.search(r"\\[dws]|\[.+\]|\{\d", lexicon.entries[0]):
            remedy = "It looks like a regular expression: give it with --pattern."
        raise HwrjaxError(
            f"{lexicon.name}: no entry, such as {lexicon.entries[0]!r}, can be spelled with the "
            f"model's characters. {remedy}"
        )
    rows, owners = np.array(list(pairs), np.int32).T
    # Among equals, an entry that is spelled as it stands goes before one that needed a stand-in.
    spellings = list(row_of)
    altered = [spellings[row] != lexicon.entries[entry] for row, entry in pairs]
    owners = owners[np.lexsort((altered, -lexicon.log_priors[owners], rows))]
    starts = np.r_[0, np.bincount(rows).cumsum()].astype(np.int32)
    likeliest = owners[starts[:-1]]

    frequencies = 1 + np.bincount(encode("".join(spellings), alphabet), minlength=len(alphabet))
    log_priors = np.log(frequencies / frequencies.sum()).astype(np.float32)
    entries = np.pad(likeliest, (0, bucket(len(likeliest), smallest=1024) - len(likeliest)))
    trees = build_trees(spellings, alphabet, lexicon.log_priors[likeliest], shards=count)
    spelled = np.bincount(owners, minlength=len(lexicon))
    shards = [Shard(tree, entries, log_priors) for tree in trees]
    return ShardedLexicon(shards, owners, starts, int(spelled.max()), np.flatnonzero(spelled == 0))
