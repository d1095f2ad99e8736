"""Render the demo's images: python -m experiments.demo_images FONTS"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.accelerator import DEMO_WORDS
from experiments.synthetic.paper import PAPERS
from experiments.synthetic.words import Writer
from hwrjax import load_model, prepare_images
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
    write_views()


def write_views() -> None:
    """The words after the front end, for a study that has neither Pillow nor OpenCV."""
    pixels, lengths = prepare_images(load_model("fast"), sorted(BUNDLED_FOLDER.glob("demo/*.png")))
    np.savez_compressed(DEMO_WORDS, pixels=np.rint(127 * pixels).astype(np.int8), lengths=lengths)


if __name__ == "__main__":
    main()
