"""Make the README's pictures from a synthetic page: python -m experiments.readme_picture FONTS

They are screenshots of the application, and need Chromium and chromedriver.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageFont
from selenium import webdriver
from selenium.webdriver.support.select import Select

from experiments.synthetic.pages import write_line
from hwrjax.formats.language_models import common_words
from hwrjax.grammar.definitions import RunningText
from hwrjax.pages.transcribing import transcribe

LETTER = (
    "Edinburgh, 14 May 1931",
    "My dear Margaret,",
    "We arrived on Tuesday after a long",
    "and rather cold journey. The house",
    "stands above the harbour, and from",
    "my window I can count the boats.",
    "Write soon, and tell me everything.",
)
DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    """Write the letter, read it, and photograph the result."""
    font = next(Path(sys.argv[1]).resolve().rglob("cedarville-cursive-latin-400-normal.woff"))
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in ("headless", "no-sandbox", "disable-background-networking", "hide-scrollbars"):
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    command = [sys.executable, "-m", "hwrjax", "serve", "letters", "--no-browser"]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        letter = _letter(ImageFont.truetype(font, 58))
        Image.fromarray(letter).save("letter.jpg", quality=90)
        Image.fromarray(letter[:800]).save("draft.jpg", quality=90)
        english = RunningText(common_words("en"))
        transcribe(["letter.jpg", "draft.jpg"], None, english, out="letters")
        server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        with server, webdriver.Chrome(options, service) as browser, ExitStack() as stack:
            stack.callback(server.kill)

            def photograph(name: str, height: int) -> None:
                size = {"width": 1300, "height": height, "deviceScaleFactor": 1, "mobile": False}
                browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
                time.sleep(2)
                browser.save_screenshot("shot.png")
                Image.open("shot.png").convert("RGB").save(DOCS / name, optimize=True)

            browser.implicitly_wait(20)
            browser.get(server.stdout.readline().strip())  # type: ignore[union-attr]
            link = browser.find_element("partial link text", "letter").get_attribute("href")
            browser.find_element("id", "query").send_keys("Margaret\n")
            photograph("collection.png", 720)
            browser.get(link or "")
            Select(browser.find_element("id", "order")).select_by_value("reading")
            photograph("page.png", 920)


def _letter(font: ImageFont.FreeTypeFont) -> np.ndarray:
    """A little bent, tilted and unevenly lit, like a photograph."""
    page, random = Image.new("RGB", (1200, 1400), (250, 244, 228)), np.random.default_rng(0)
    for number, text in enumerate(LETTER):
        origin = (440, 190) if number == 0 else (110, 270 + 150 * number)
        write_line(page, font, text, origin, random)
    rows, columns = np.mgrid[: page.height, : page.width].astype("f")
    bend = 14 * np.sin(columns / 330) + 0.03 * columns
    bent = cv2.remap(np.asarray(page), columns, rows + bend, 1, borderMode=cv2.BORDER_REPLICATE)
    return (bent * (1 - 0.16 * ((rows + columns) / 2400) ** 2)[..., None]).astype(np.uint8)


if __name__ == "__main__":
    main()
