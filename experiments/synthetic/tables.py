"""Made-up place names, and tables for them that are as hard to search as real ones.

The noise was set so that, among 80,000 names, the search for the best one visits as many nodes as
it does for the validation words of DHSD, about a thousand, and finds the truth as often.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax

from hwrjax.first_level.tables import CtcTable, SpanTable
from hwrjax.lexicon.spelling import Spellings, encode

ALPHABET = " -.'/0123456ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyzßäöü"
FRAMES, CUTS = 64, 48
# A name parts into these in one way only, so distinct choices give distinct names.
_INITIALS = "B S H K M W L R G F A D N P T E St Sch O Br Gr J Z V Kl Fr U Kr Bl Dr I Tr Schw C"
_VOWELS = "e a i o u ei au ü ie ö ä eu"
_MIDDLES = "n r l b nb m d t rb ch ng s h w nd g k rg ld ll tt rn st rl f nh rd z lb nk p rt ck lz"
_ENDINGS = (
    "straße",
    "weg",
    "",
    "dorf",
    " Straße",
    "berg",
    "hausen",
    "bach",
    "platz",
    " Weg",
    "ring",
)
_SYLLABLES = (0.04, 0.45, 0.33, 0.13, 0.05)
"""The shares of names with 1, 2, 3 and more."""
_CHUNK = 1_000_000


class Words(NamedTuple):
    """What was written, as rows of the list, and both kinds of table for it."""

    rows: Int[np.ndarray, " words"]
    log_probs: Float[np.ndarray, "words frames classes"]
    spans: SpanTable

    def tables(self, kind: str, count: int) -> CtcTable | SpanTable:
        """So many of "CTC" or of "spans". Beyond the last word they start again."""
        at = np.arange(count) % len(self.rows)
        if kind == "spans":
            return SpanTable(
                *(x[at] for x in (self.spans.scores, self.spans.transitions, self.spans.length))
            )
        return CtcTable(
            self.log_probs[at, :, 1:], self.log_probs[at, :, 0], np.full(count, FRAMES, "i4")
        )


def names(count: int) -> Spellings:
    """Distinct names. A shorter list is the start of a longer one."""
    kinds = [_INITIALS.split(), *[_VOWELS.split(), _MIDDLES.split()] * 4, _VOWELS.split(), _ENDINGS]
    random, drawn, firsts = (
        np.random.default_rng(0),
        np.zeros((0, len(kinds)), np.uint8),
        np.zeros(0, int),
    )
    while len(firsts) < count:
        wanted = int(1.5 * (count - len(firsts)))
        drawn = np.vstack(
            [drawn[firsts], *(_choices(random, kinds) for _ in range(0, wanted, _CHUNK))]
        )
        codes = np.ravel_multi_index(tuple(drawn.T), [len(own) + 1 for own in kinds])
        firsts = np.sort(np.unique(codes, return_index=True)[1])
    pieces = [[encode(piece, ALPHABET) + 1 for piece in (*own, "")] for own in kinds]
    padded = [
        np.array([np.pad(x, (0, max(map(len, own)) - len(x))) for x in own], "u1") for own in pieces
    ]
    letters = np.hstack([own[drawn[firsts[:count], at]] for at, own in enumerate(padded)])
    lengths = np.count_nonzero(letters, axis=1).astype(np.int32)
    return Spellings(letters[letters > 0] - 1, lengths.cumsum() - lengths, lengths)


def _choices(random: np.random.Generator, kinds: list) -> Int[np.ndarray, "names pieces"]:
    """By Zipf's law. The place after a kind's last piece leaves it out."""
    columns, syllables = [], random.choice(len(_SYLLABLES), _CHUNK, p=_SYLLABLES)
    for at, own in enumerate(kinds):
        odds = 1 / np.arange(2, len(own) + 2)
        chosen = random.choice(len(own), _CHUNK, p=odds / odds.sum())
        is_used = (at // 2 <= syllables) | (at == len(kinds) - 1)
        columns.append(np.where(is_used, chosen, len(own)).astype(np.uint8))
    return np.stack(columns, axis=1)


def texts_of(spellings: Spellings) -> list[str]:
    """The same as strings."""
    joined = "".join(np.array(list(ALPHABET))[spellings.symbols[: spellings.lengths.sum()]])
    return [joined[at : at + size] for at, size in zip(*spellings[1:3], strict=True)]


def written(spellings: Spellings, count: int) -> Words:
    """The first names of a list, in hands of which a few are very poor."""
    random, rows = np.random.default_rng(1), np.arange(count) % len(spellings.lengths)
    symbols = [
        spellings.symbols[at : at + size]
        for at, size in zip(*spellings.pick(rows)[1:3], strict=True)
    ]
    doubts = np.minimum(random.lognormal(-2.3, 0.9, count), 0.75)
    frames = [_frames(random, *both) for both in zip(symbols, doubts, strict=True)]
    spans, lengths = zip(*map(_spans, [random] * count, symbols, doubts), strict=True)
    changes = np.log(np.full((count, len(ALPHABET), 2, 2), [0.2, 0.8], np.float32))
    return Words(rows, np.float32(frames), SpanTable(np.float32(spans), changes, np.int32(lengths)))  # type: ignore[arg-type]


def _frames(random: np.random.Generator, symbols: np.ndarray, doubt: float) -> np.ndarray:
    """Each character has a spike, which may lose to another or to the blank, by `doubt`."""
    logits = random.normal(0, 1.5, (FRAMES, 1 + len(ALPHABET)))
    logits[:, 0] += 14
    pitch = random.uniform(2, max(2, min(4, (FRAMES - 4) / len(symbols))))
    for place, symbol in enumerate(symbols.tolist()):
        frame, rivals = int(2 + place * pitch), 1 + random.integers(38, 64, 3)
        loss = random.exponential(4) + 3 if random.random() < doubt else 0
        logits[frame, 0] -= 8
        logits[frame, rivals] = 4 + 2 * (loss > 0) + random.normal(0, 2, 3) + loss / 3
        logits[frame, 1 + symbol] = 13 - loss
        logits[frame + 1, 1 + symbol] += 8
    return log_softmax(logits, axis=1)


def _spans(
    random: np.random.Generator, symbols: np.ndarray, doubt: float
) -> tuple[np.ndarray, int]:
    """As an HMM's scores, these tell characters apart much less than a network's do."""
    scores = (
        random.normal(0, 2.2, (len(ALPHABET), 2, 4, CUTS)) - 9 * np.array([1, 1, 2, 3])[:, None]
    )
    durations = random.choice([1, 2, 3], len(symbols), p=[0.6, 0.3, 0.1])
    durations = durations if durations.sum() < CUTS else np.ones_like(durations)
    gains = random.normal(7 - 6 * doubt, 2, len(symbols))
    scores[symbols, 1, durations, durations.cumsum()] = gains - 9 * durations
    return scores, durations.sum()
