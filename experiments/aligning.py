"""How much of a page's text does `align` lay on the right lines?

Run `python -m experiments.aligning PAGES`.

If PAGES has PAGE XML or ALTO, each page's published lines are joined into one text. A kept line is
right if it equals a published line of its page, and each of those counts once. If PAGES has plain
texts, they lose their line breaks, and only the share that is kept can be measured.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from hwrjax import load_model
from hwrjax.formats.ground_truth import is_pages_with_text
from hwrjax.formats.page_texts import PageWithText, pages_with_texts, read_page_text
from hwrjax.pages.aligning import Tally, align_pages
from hwrjax.pages.scoring import page_source, read_true_pages, true_lines
from hwrjax.storage.cache import use_compilation_cache
from hwrjax.text import canonical


def main() -> None:
    """Print a row for each page, and the totals."""
    parser = argparse.ArgumentParser(prog="python -m experiments.aligning", description=__doc__)
    parser.add_argument("pages", type=Path)
    parser.add_argument("--model", default="neural")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take each Nth page")
    arguments = parser.parse_args()
    use_compilation_cache()
    if plain := is_pages_with_text(arguments.pages):
        found = pages_with_texts([arguments.pages])
        truths = [(source, [read_page_text(text)]) for source, text in found if text]
    else:
        truths = [
            (page_source(page), [line.text for line in true_lines(page) if line.text])
            for page in read_true_pages(arguments.pages)
        ]
    truths, tally, published, right = truths[:: arguments.every], Tally(), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        pages = [PageWithText(one[0], Path(folder, f"{n}.txt")) for n, one in enumerate(truths)]
        for number, (_, lines) in enumerate(truths):
            Path(folder, f"{number}.txt").write_text(canonical(" ".join(lines)), "utf-8")
        aligned = align_pages(load_model(arguments.model), pages)
        for one, (_, lines) in zip(aligned, truths, strict=True):
            kept = Counter(row["text"] for row in one.rows())
            own = (kept & Counter(map(canonical, lines))).total()
            published, right = published + len(lines), right + own
            tally.add(one)
            judged = "" if plain else f", {own} right of {len(lines)} published"
            print(f"{Path(one.page.name).name}: kept {kept.total()}{judged}", flush=True)
    print(f"{len(truths)} pages: {tally}")
    if not plain:
        print(
            f"{tally.kept / published:.1%} of the {published:,} published lines were given, "
            f"and {right / max(1, tally.kept):.1%} of those are exactly right"
        )


if __name__ == "__main__":
    main()
