"""Render the demo's images: python -m experiments.demo_images FONTS"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.synthetic.paper import PAPERS
from experiments.synthetic.words import Writer
from hwrjax.models.model_files import BUNDLED_FOLDER

NAMES = dict.fromkeys(
    (
        "Heidelberg",
        "Saint-Denis",
        "Edinburgh",
        "Tübingen",
        "San Diego",
        "Wellington",
        "Toulouse",
        "Innsbruck",
    ),
    "clean",
)
LINES = {
    "See you at the station": "squared",
    "Reçu le 14 février 1921": "ruled",
    "Gracias por la canción": "highlighter",
    "Dziękuję za wiadomość": "on a desk",
    "Total: £2,480.75": "tilted by 20 degrees",
}
"""Each text, and the paper that it is on."""


def main() -> None:
    """Blue ink, with a manifest for each folder."""
    writer = Writer(Path(sys.argv[1]))
    for name, texts in (("demo/words.csv", NAMES), ("demo_lines/lines.csv", LINES)):
        manifest = BUNDLED_FOLDER / name
        manifest.parent.mkdir(exist_ok=True)
        random, rows = np.random.default_rng(0), ["file_name,text"]
        for number, (text, paper) in enumerate(texts.items(), 1):
            ink = np.pad(writer.write(text, random), 8)[..., None]
            image = Image.fromarray((255 - ink * (225, 205, 110)).astype(np.uint8))
            PAPERS[paper](image, random).save(manifest.with_name(f"{number}.png"), optimize=True)
            rows.append(f'{number}.png,"{text}"' if "," in text else f"{number}.png,{text}")
        manifest.write_text("\n".join(rows) + "\n", "utf-8")


if __name__ == "__main__":
    main()
