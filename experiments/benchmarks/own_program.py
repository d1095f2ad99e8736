"""`jax.vmap(recognize)` beside `read`, for each kind of grammar."""

from functools import partial

import jax

import hwrjax
from experiments.harness.corpus import subset
from experiments.harness.study import Row, Study
from experiments.harness.timing import in_turns

_WORDS, _TOP = 256, 5
"""`read` rescores five strings even if fewer are asked for, so both sides get five."""


def against_read(study: Study) -> list[Row]:
    """`read` starts from the files, and `recognize` from what `prepare_images` made of them."""
    files = [sample.source.name for sample in subset(study.corpus.samples("test"), _WORDS)]
    model, lexicon = hwrjax.load_model(), hwrjax.load_lexicon(study.corpus.entries)
    inputs = hwrjax.prepare_images(model, files)
    recognize = jax.vmap(partial(hwrjax.recognize, top=_TOP), (None, None, 0))

    def spelled(shard: object) -> list[str]:
        ranking = jax.device_get(recognize(model, shard, inputs))
        return [
            "".join(model.alphabet[symbol] for symbol in symbols[:length])
            for symbols, length in zip(ranking.symbols[:, 0], ranking.lengths[:, 0], strict=True)
        ]

    rows: list[Row] = []
    for name, grammar in (
        ("list", lexicon),
        ("pattern", hwrjax.Pattern("[A-ZÄÖÜ][A-Za-zäöüß .-]+")),
        ("running text", hwrjax.RunningText(lexicon)),
        ("none", None),
    ):
        (shard,) = hwrjax.prepare_lexicon(model, grammar)
        read = partial(hwrjax.read, files, model, grammar, top=_TOP)
        public, own = in_turns({"read": read, "own": partial(spelled, shard)}, 1).values()
        same = sum(one.text == text for one, text in zip(public.result, own.result, strict=True))
        rows.append(
            {
                "grammar": name,
                "read, ms a word": 1000 * public.seconds / len(files),
                "recognize, times that": own.seconds / public.seconds,
                "same texts": f"{same} of {len(files)}",
            }
        )
    return rows
