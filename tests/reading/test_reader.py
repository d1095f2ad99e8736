from functools import partial

import jax
import numpy as np
import pytest
from PIL import ImageFont

import hwrjax
from hwrjax import HwrjaxError, HwrjaxWarning, load_lexicon, read
from hwrjax.formats.images import sources_of
from hwrjax.formats.word_lists import place_names
from hwrjax.models import pretrained
from hwrjax.reading.reader import Reader
from hwrjax.runtime import runner
from hwrjax.training.fit_lines import scribble
from tests.factories import DEMO, TEXT, TOWNS, WORD, printed


def texts(reading):
    return [hypothesis.text for hypothesis in reading.hypotheses]


def assert_same(ours, theirs):
    assert list(map(texts, ours)) == list(map(texts, theirs))
    for a, b in zip(ours, theirs, strict=True):
        assert a.hypotheses[0].characters == b.hypotheses[0].characters
        assert a.confidence == pytest.approx(b.confidence, abs=1e-3)
        scores = [[hypothesis.score for hypothesis in one.hypotheses] for one in (a, b)]
        np.testing.assert_allclose(*scores, rtol=1e-4, atol=1e-3)


@pytest.fixture(params=["neural", "hybrid"])
def model(request):
    return request.getfixturevalue(request.param)


def test_boxes_run_from_left_to_right_over_the_ink(model, towns):
    (reading,) = read(WORD, model, towns)
    characters = reading.hypotheses[0].characters
    assert "".join(character.char for character in characters) == reading.text == TEXT
    centres = [c.box[0] + c.box[2] for c in characters if c.box]
    assert centres == sorted(centres) and len(centres) >= len(TEXT) - 1


def test_each_box_fits_its_own_letter(model):
    text, font = "Heidelberg", ImageFont.load_default(36)
    starts = 18 + np.cumsum([0, *(font.getlength(char) + 0.2 * 36 for char in text)])
    inked = [np.flatnonzero(np.asarray(printed(char)).min(0) < 128) - 18 for char in text]
    (reading,) = read(printed(text), model, load_lexicon([text]))
    found = [(c.box[0], c.box[2]) for c in reading.hypotheses[0].characters]
    expected = [(x + own[0], x + own[-1] + 1) for x, own in zip(starts, inked, strict=False)]
    np.testing.assert_allclose(found, expected, atol=3)


def test_shards_change_nothing(model, towns):
    images = [WORD, DEMO / "7.png"]
    assert_same(read(images, model, towns, shards=3), read(images, model, towns))
    assert_same(read(images, model, towns, shards=40), read(images, model, towns))


def test_asking_for_one_entry_gives_the_first_of_many_at_its_confidence(neural, towns):
    images = sorted(DEMO.glob("*.png"))
    for one, many in zip(
        read(images, neural, towns, top=1), read(images, neural, towns), strict=True
    ):
        assert one.hypotheses[0].score == pytest.approx(many.hypotheses[0].score, abs=1e-3)
        assert (one.text, one.confidence) == (many.text, pytest.approx(many.confidence, abs=0.01))


def test_the_fast_model_reads_without_pretrained_weights(monkeypatch, towns):
    monkeypatch.setattr(pretrained, "weights_of", None)
    assert read(WORD, hwrjax.load_model("fast"), towns)[0].text == TEXT


def test_a_mesh_of_devices_changes_nothing(neural):
    # Enough entries for the certified search to be the one that is compiled.
    towns = hwrjax.load_lexicon(
        [*TOWNS, *filter(str.isalpha, filter(str.isascii, place_names()[::8]))]
    )
    images = [WORD, np.zeros((9, 9)), DEMO / "7.png", DEMO / "3.png"]
    ours, theirs = read(images, neural, towns, shards=2, devices=4), read(images, neural, towns)
    assert ours.pop(1) == theirs.pop(1)
    assert_same(ours, theirs)


def test_recognize_under_vmap_pads_and_batches_without_effect(model, towns):
    images = [WORD, printed("Saint-Dizier Saint-Denis Toulon"), printed("Wells")]
    (shard,) = hwrjax.prepare_lexicon(model, towns)
    batch = hwrjax.prepare_images(model, images)
    top = model.recogniser.shortlist
    ranked = jax.vmap(lambda inputs: hwrjax.recognize(model, shard, inputs, top=top))(batch)
    for entries, scores, alone in zip(
        ranked.entries, ranked.scores, read(images, model, towns), strict=True
    ):
        assert towns.entries[entries[0]] == alone.text
        assert scores[0] == pytest.approx(alone.hypotheses[0].score, rel=1e-4, abs=1e-3)


def test_state_paths_run_from_the_first_state_to_the_last(hybrid, towns):
    characters = read(WORD, hybrid, towns, states=True)[0].hypotheses[0].characters
    assert all(c.states[0] == 0 and c.states[-1] == 9 for c in characters)


def test_with_no_lexicon_it_reads_distinct_strings(neural):
    (reading,) = read(WORD, neural)
    assert reading.text == TEXT and len(set(texts(reading))) == 3


@pytest.mark.parametrize(
    ("written", "entry"),
    [
        ("Tübingen", "TÜBINGEN"),
        ("Tübingen", "tubingen"),
        ("Tubingen", "Tübingen"),
        ("LONDON", "London"),
        ("Torun", "Toruń"),
        ("Lodz", "Ḷộdẓ"),
        ("d'Arc", "d’Arc"),
        ("69117", "69117"),
    ],
)
def test_case_accents_and_digits_on_synthetic_type(neural, written, entry):
    rivals = ["Tuningen", "TUNINGEN", "Linden", "Lodi", "Dare", "69177", "60117"]
    image = DEMO / "4.png" if written == "Tübingen" else printed(written)
    (reading,) = read(image, neural, load_lexicon([entry, *rivals]))
    assert reading.text == entry
    assert "".join(character.char for character in reading.hypotheses[0].characters) == entry


def test_entries_that_differ_in_case_or_accents_all_stay_reachable(neural):
    entries = ["Heidelberg", "heidelberg", "HEIDELBERG", "Heidélberg", "Heidělberg"]
    (reading,) = read(WORD, neural, load_lexicon(entries), top=10)
    assert reading.text == TEXT and sorted(texts(reading)) == sorted(entries)


def test_entries_that_cannot_be_spelled_get_one_warning(neural):
    with pytest.warns(HwrjaxWarning, match="2 of 3 entries, such as 'Москва'") as caught:
        assert texts(read(WORD, neural, load_lexicon([TEXT, "Москва", "東京"]))[0]) == [TEXT]
    assert len(caught) == 1


def test_an_entry_that_cannot_fit_is_never_returned(neural, hybrid):
    assert texts(read(WORD, neural, load_lexicon([TEXT, "ab" * 100]))[0]) == [TEXT]
    (reading,) = read(WORD, hybrid, load_lexicon(["a"]))
    assert (reading.hypotheses, reading.rejected) == ((), True)


def test_a_prior_adds_its_log_to_the_score(neural):
    plain, counted = (
        {h.text: h.score for h in read(WORD, neural, load_lexicon(words))[0].hypotheses}
        for words in ({TEXT: 1, "Heide": 1}, {TEXT: 1, "Heide": 9})
    )
    assert counted[TEXT] - plain[TEXT] == pytest.approx(np.log(0.1 / 0.5), abs=1e-3)
    assert counted["Heide"] - plain["Heide"] == pytest.approx(np.log(0.9 / 0.5), abs=1e-3)


def test_absent_words_and_scribbles_are_rejected(neural, towns):
    noise = [scribble(np.random.default_rng(seed)) for seed in range(5)]
    readings = read([WORD, *noise], neural, towns, max_error=0.01)
    assert [reading.rejected for reading in readings] == [False] + [True] * 5
    assert read(WORD, neural, load_lexicon(TOWNS[1:]), max_error=0.01)[0].rejected


def test_the_search_that_is_compiled_ahead_is_the_one_that_runs(model, towns, monkeypatch):
    shapes, call = [], runner.compiled_call

    def recording(function, arguments, *options):
        shapes.append((jax.tree.map(lambda x: (x.shape, x.dtype), arguments[2]), options))
        return call(function, arguments, *options)

    monkeypatch.setattr(runner, "compiled_call", recording)
    monkeypatch.setattr("hwrjax.reading.reader.usable_threads", lambda: 2)
    assert read(WORD, model, towns)[0].text == TEXT
    assert len(shapes) == 2 and shapes[0] == shapes[1]


def test_a_stream_reads_only_a_few_images_ahead(neural, towns):
    paths = iter([WORD] * 1000)
    assert next(Reader(neural, towns).stream(sources_of(paths)))[0].text == TEXT
    assert len(list(paths)) > 750


@pytest.mark.parametrize(
    "options", [{"top": 0}, {"max_error": 5}, {"shards": 0}, {"devices": 99}, {"states": True}]
)
def test_senseless_options_are_refused(neural, towns, options):
    with pytest.raises(HwrjaxError):
        read(WORD, neural, towns, **options)


def test_the_plot_shows_the_best_entries(model, towns):
    figure = hwrjax.plot_word(WORD, model, towns)
    figure.canvas.draw()
    assert figure.axes[-1].get_yticklabels()[0].get_text() == TEXT


@pytest.mark.parametrize("kind", ["list", "pattern", "running text", "none"])
def test_recognize_under_vmap_spells_what_read_gives(towns, kind):
    model, texts = hwrjax.load_model("fast"), ["Heide", "San Remo", "Toulon Wells Hamburg", "Wells"]
    grammar = {
        "list": towns,
        "pattern": hwrjax.Pattern("[A-Za-z ]+"),
        "running text": hwrjax.RunningText(towns),
        "none": None,
    }[kind]
    images = [printed(text) for text in texts * 3]
    (shard,) = hwrjax.prepare_lexicon(model, grammar)
    recognize = jax.vmap(partial(hwrjax.recognize, top=3), (None, None, 0))
    ranking = jax.device_get(recognize(model, shard, hwrjax.prepare_images(model, images)))
    spelled = [
        "".join(model.alphabet[symbol] for symbol in symbols[:length])
        for symbols, length in zip(ranking.symbols[:, 0], ranking.lengths[:, 0], strict=True)
    ]
    readings = read(images, model, grammar)
    assert spelled == [one.text for one in readings] and spelled[:2] == texts[:2]
    assert ranking.proved.tolist() == [one.proved for one in readings]


def test_recognize_says_what_it_takes(hybrid, towns):
    shards, batch = hwrjax.prepare_lexicon(hybrid, towns), hwrjax.prepare_images(hybrid, [WORD] * 2)
    with pytest.raises(hwrjax.HwrjaxError, match="hold 2 images"):
        hwrjax.recognize(hybrid, shards[0], batch)
    with pytest.raises(hwrjax.HwrjaxError, match="is not a shard"):
        hwrjax.recognize(hybrid, shards, jax.tree.map(lambda x: x[0], batch))


def test_another_spelling_is_read_as_its_entry(neural):
    lexicon = load_lexicon({"HD": ["Heidelberg", "Heidelberq"], "Hamburg": [], "Heide": []})
    (reading,) = read(WORD, neural, lexicon)
    assert texts(reading)[0] == "HD" and len(set(texts(reading))) == 3 and reading.confidence > 0.9
    assert all(one.confidence >= reading.confidence for one in reading.hypotheses[0].characters)
