"""Write an n-gram model as the ARPA file that other decoders load."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from hwrjax.grammar.ngrams import Row


def write_arpa(rows: Sequence[Row], path: Path) -> None:
    """The rows come in order of length."""
    orders = {order: list(own) for order, own in groupby(rows, lambda row: len(row[0]))}
    lines = ["\\data\\", *(f"ngram {order}={len(own)}" for order, own in orders.items())]
    for order, own in orders.items():
        lines += ["", f"\\{order}-grams:"]
        lines += [
            f"{log_prob:.7f}\t{' '.join(words)}" + f"\t{backoff:.7f}" * (order < len(orders))
            for words, log_prob, backoff in own
        ]
    path.write_text("\n".join([*lines, "", "\\end\\", ""]), "utf-8")
