"""Learning a collection from few labels, or from none."""

import jax
import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import hwrjax
from hwrjax import HwrjaxWarning, RunningText, Word, load_lexicon, load_model
from hwrjax.image.ink import Ink
from hwrjax.training import job
from hwrjax.training.adaptation import share_changed
from hwrjax.training.examples import Example, ExampleStore
from hwrjax.training.run import TrainingRun
from hwrjax.training.self_labels import Guess, favouring_repeats, sure_parts, with_own_words
from hwrjax.training.truth_loader import TruthLoader, front_end_of
from hwrjax.training.tuning import character_errors, tune
from tests.factories import DEMO, TOWNS, printed
from tests.forms.sheets import DEMO_FORM


@pytest.fixture(scope="module")
def fast():
    return load_model("fast")


def examples(model, images, texts):
    inks = (model.recogniser.find_ink(np.asarray(image)) for image in images)
    return ExampleStore(Example(text, ink, text) for ink, text in zip(inks, texts, strict=True))


def test_tuning_learns_a_clerks_numbers_keeps_the_letters_and_resumes(fast, tmp_path):
    """This clerk's 7 looks like a question mark."""
    numbers = [f"{number}7{number % 7}" for number in range(10, 34)]
    cells = examples(fast, [printed(text.replace("7", "?")) for text in numbers], numbers)
    towns = examples(fast, [Image.open(DEMO / f"{n}.png") for n in range(1, 9)], TOWNS[:8])
    start = fast.recogniser

    def killed_half_way(steps, _):
        yield from steps[: len(steps) // 2]
        raise KeyboardInterrupt

    tuned = tune([cells[4:]], TrainingRun(epochs=14), start)
    assert character_errors(tuned, cells[:4]) <= character_errors(start, cells[:4]) / 2
    assert character_errors(tuned, towns) <= character_errors(start, towns) + 0.05
    settings = {"epochs": 14, "checkpoint": tmp_path / "checkpoint", "save_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        tune([cells[4:]], TrainingRun(**settings, track=killed_half_way), start)
    resumed = tune([cells[4:]], TrainingRun(**settings), start)
    jax.tree.map(np.testing.assert_array_equal, resumed, tuned)


def test_a_model_that_reads_held_out_rows_worse_is_not_written_in_silence(
    tmp_path, monkeypatch, towns, fast
):
    def spoiled(sets, run, start):
        letters = start.params["letters"]
        kernel = np.array(letters["kernel"])
        vowels = [place - len(start.alphabet) for place in map(start.alphabet.index, "aeiou")]
        kernel[:, vowels] = kernel[:, np.roll(vowels, 1)]
        return start.replace(params=start.params | {"letters": letters | {"kernel": kernel}})

    monkeypatch.setattr(job, "tune", spoiled)
    words = DEMO / "words.csv"
    with pytest.warns(HwrjaxWarning, match="reads the 8 held-out rows worse than fast does"):
        trained = hwrjax.train(words, tmp_path / "own", valid=words, start="fast", lexicon=towns)
    model, _, _ = trained
    assert trained.held_out.before < 0.15 < trained.held_out.after
    np.testing.assert_array_equal(model.bigram, fast.bigram)


@pytest.mark.parametrize(
    "texts", [[""], ["жизнь людей", "щедрый июль", "для флажков", "Лёгкий шифр"]]
)
def test_blanks_and_another_script_leave_the_model_as_it_was(cli, tmp_path, fast, texts):
    face = f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf"
    for number in range(16):
        image, font = Image.new("L", (280, 60), 255), ImageFont.truetype(face, 20 + number)
        ImageDraw.Draw(image).text((8, 8), texts[number % len(texts)], 0, font)
        image.save(tmp_path / f"{number}.png")
    result = cli("adapt", *tmp_path.glob("*.png"), "--model", "fast", "--out", tmp_path / "own")
    assert result.exit_code == 0 and "the model is as it was" in result.stderr
    jax.tree.map(np.testing.assert_array_equal, load_model(tmp_path / "own"), fast)


def test_a_forms_cells_come_with_their_own_grammars(cli, tmp_path, fast, towns_file):
    truth, form = DEMO_FORM / "truth.csv", DEMO_FORM / "form.toml"
    loader = TruthLoader(front_end_of(fast.recogniser), form=form)
    (cells,) = loader.load(truth, "train")
    grammars = {one.text: loader.grammars[one.name] for one in cells}
    assert len(cells) == 11 and grammars["04109"].regex == r"\d{5}"
    assert grammars["poppy"] is grammars["parsley"] and "poppy" in grammars["poppy"].entries
    for command in ("train", "adapt", "calibrate"):
        result = cli(
            command, truth, "--form", form, "--lexicon", towns_file, "--out", tmp_path / "m"
        )
        assert result.exit_code == 2 and "each box its own grammar" in result.stderr


def entry(**confidences):
    rivals = tuple(Word(text=text, confidence=value) for text, value in confidences.items())
    return Guess(rivals[:1], rivals)


def test_an_entry_that_the_collection_repeats_wins_a_doubtful_image():
    guesses = [entry(Ulm=1.0)] * 4 + [entry(Elm=0.5, Ulm=0.3), entry(Aue=0.5), entry(Ulm=0.1)]
    best = [(one.words[0].text, one.words[0].confidence) for one in favouring_repeats(guesses)]
    odds = 0.3 * (1 + 4.1)
    assert best[4] == ("Ulm", pytest.approx(0.8 * odds / (odds + 0.5)))
    assert best[5:] == [("Aue", pytest.approx(0.5)), ("Ulm", pytest.approx(0.1))]


def test_running_text_comes_to_expect_the_names_that_repeat():
    def line(*texts):
        return Guess(tuple(Word(text=t, confidence=0.9, known=t.islower()) for t in texts))

    general = RunningText(load_lexicon({"the": 6, "tree": 1, "true": 1}))
    guesses = [line("tree", "Sikkim,", "Sikkin"), line("Sikkim", "tree.", "true")]
    own = with_own_words(general, guesses).lexicon
    shares = dict(zip(own.entries, np.exp(own.log_priors), strict=True))
    assert shares == pytest.approx({"the": 0.6, "tree": 0.2, "true": 0.1, "Sikkim": 0.1})


def test_runs_of_sure_words_are_cut_out_between_the_words():
    sure = {"dear": 0.9, "old": 0.8, "frend": 0.1, "come": 0.9}
    words = [
        Word(text=text, confidence=value, box=(60 * n + 5, 0, 60 * n + 55, 9))
        for n, (text, value) in enumerate(sure.items())
    ]
    line = Example("a", Ink(np.tile(np.arange(240, dtype="u1"), (9, 1)), np.eye(3), (240, 9)), "")
    parts = [part for part, _ in sure_parts(line, Guess(tuple(words)))]
    found = [(part.text, *part.ink.pixels[0, [0, -1]]) for part in parts]
    assert found == [("dear old", 0, 119), ("come", 180, 239)]


@pytest.mark.parametrize(
    ("certain", "gone", "counts"),
    [
        (0, 0, False),
        (23, 0, False),
        (23, 2, False),
        (23, 5, True),
        (500, 12, False),
        (500, 25, True),
    ],
)
def test_a_round_is_blamed_only_for_more_changes_than_chance_explains(certain, gone, counts):
    def guesses(text, confidence, count):
        return [Guess((Word(text=text, confidence=confidence),))] * count

    first = guesses("e4", 0.99, certain) + guesses("a1", 0.5, 40)
    now = guesses("c4", 0.99, gone) + guesses("e4", 0.99, certain - gone + 40)
    assert share_changed(first, now) == (gone / certain if counts else 0)


@pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
def test_a_script_that_looks_like_capitals_upside_down_is_not_learned(tmp_path):
    font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", 36)
    hebrew = pytest.importorskip("wordfreq").top_n_list("he", 3000)
    random = np.random.default_rng(0)
    images = [Image.new("L", (700, 64), 255) for _ in range(40)]
    for image in images:
        ImageDraw.Draw(image).text((10, 8), " ".join(random.choice(hebrew, 5)), 0, font)
    english = RunningText(hwrjax.common_words("en"))
    adapted = hwrjax.adapt(images, english, tmp_path / "own")
    assert not adapted.kept and "hardly a word is one of the language" in adapted.rounds[0]
