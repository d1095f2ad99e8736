"""The manual's examples run, and what it names exists."""

import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
from PIL import Image

import hwrjax
from experiments.robustness import compose
from hwrjax import limits
from hwrjax.cli.commands import app
from tests.factories import DEMO, TOWNS, WORD, page_xml, spoken
from tests.forms.sheets import DEMO_FORM
from tests.pages.drawn import written

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("hwrjax ")]


@pytest.fixture
def users_folder(tmp_path, monkeypatch, page):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    if page == "forms.md":
        shutil.copytree(DEMO_FORM, ".", dirs_exist_ok=True)
        return
    shutil.copytree(DEMO, "scans")
    for name in ("word.png", "scan.png"):
        shutil.copy(WORD, name)
    rows = "".join(f"scans/{number}.png,{text}\n" for number, text in enumerate(TOWNS[:8], 1))
    width, height = size = Image.open(WORD).size
    region = f'<TextLine><Coords points="0,0 {width},0 {width},{height} 0,{height}"/></TextLine>'
    texts = {
        "words.txt": "\n".join(TOWNS),
        "truth.csv": f"file_name,text\n{rows}",
        "valid.csv": f"file_name,text\n{rows}",
        "addresses.csv": f"street,town\n{TOWNS[0]},{TOWNS[1]}\n{TOWNS[2]},{TOWNS[3]}\n",
        "letters.txt": "Heidelberg is on the Neckar.\nSan Diego is far from Heidelberg.\n",
        "alphabet.txt": "Hdeir",
        "corrected.jsonl": '{"file_name": "letter.jpg#l2", "text": "Ulm"}',
        "page.xml": page_xml(region, size=size),
    }
    for name, text in texts.items():
        Path(name).write_text(text, "utf-8")
    lines = [np.asarray(Image.open(DEMO / f"{number}.png")) for number in (1, 2)]
    Image.fromarray(compose(lines)).save("block.png")
    letter = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), 44)[0]
    Image.fromarray(letter).save("letter.jpg")
    np.save("matrix.npy", spoken("Heide", "Hdeir"))
    np.savez("posteriors.npz", log_probs=[spoken("Heide", "Hdeir")], alphabet=list("Hdeir"))


@pytest.mark.parametrize("page", sorted(filter(commands, PAGES)))
def test_the_commands_run(users_folder, cli, page):
    for name, *words in commands(page):
        if "--coordinator" in words:
            # These wait for each other. tests/cli/test_processes.py runs such a pair.
            parsed = typer.main.get_command(app).commands[name].make_context(name, words)
            assert parsed.params["processes"] == 2
        else:
            result = cli(name, *words, *["--epochs", 1] * (name == "train"))
            assert result.exit_code == 0 and (result.stdout or "--out" in words), result.stderr


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "python")))
def test_the_python_examples_run(users_folder, capsys, page):
    source = "".join(blocks(page, "python"))
    exec(source, {})
    assert "print" not in source or TOWNS[0] in capsys.readouterr().out


def test_the_public_names_and_the_limits_are_documented():
    assert [name for name in hwrjax.__all__ if f"| `{name}" not in PAGES["api.md"]] == []
    assert [
        name for name in hwrjax.research.__all__ if f"| `{name}" not in PAGES["research.md"]
    ] == []
    values = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert [value for value in values if f"| {value:,} |" not in PAGES["formats.md"]] == []


def test_every_algorithm_is_where_the_map_says():
    names = re.findall(r"`([\w.]+)` \|", PAGES["algorithms.md"])
    assert len(names) > 30 and all(map(pkgutil.resolve_name, names))


@pytest.mark.parametrize("page", sorted(PAGES))
def test_the_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        assert (folder / file).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[Path(file or page).name], re.MULTILINE)
            plain = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in plain]


def test_ci_runs_the_readmes_test_command():
    assert (ROOT / ".ci/run").read_text().splitlines()[-1] in PAGES["README.md"]
