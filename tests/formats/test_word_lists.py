import csv
import io
import unicodedata
import warnings
from zipfile import ZipFile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax import HwrjaxError, HwrjaxWarning, common_words, load_lexicon
from hwrjax.lexicon import entries as words

ENTRIES = ("Köln", "NA", "null", "007", "Straße am See", "L'Haÿ")
LINES = "\n".join(ENTRIES) + "\n"


def load(tmp_path, content, name="words.txt", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_lexicon(path, **options)


@pytest.mark.parametrize("name", ["words.txt", "words.csv"])
@pytest.mark.parametrize(
    "content",
    [
        *(LINES.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        LINES.replace("\n", "\r\n"),
        LINES.replace("\n", "\r"),
        LINES.replace("\n", " \n\n \t").replace("e a", "e \xa0a"),
        unicodedata.normalize("NFD", LINES),
        LINES * 2,
    ],
    ids=range(9),
)
def test_ordinary_variants_give_the_clean_list(tmp_path, content, name):
    assert load(tmp_path, content, name).entries == ENTRIES


def test_windows_1252_is_read_with_a_warning(tmp_path):
    with pytest.warns(HwrjaxWarning, match="Windows-1252.*Köln"):
        assert load(tmp_path, LINES.encode("cp1252")).entries == ENTRIES


@pytest.mark.parametrize("title", ["", "Our towns\n\n"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_chosen_column_under_a_header_and_a_title(tmp_path, delimiter, title):
    rows = [("id", "Town", "note"), *((str(n), text, "x") for n, text in enumerate(ENTRIES))]
    content = title + "\n".join(delimiter.join(row) for row in rows)
    assert load(tmp_path, content, "t.csv", column="town").entries == ENTRIES


@pytest.mark.parametrize("name", ["words.txt", "words.csv"])
@pytest.mark.parametrize("header", ["name\n", "Word\n", "# Our towns\n"])
def test_a_header_over_one_column_is_no_entry(tmp_path, header, name):
    with pytest.warns(HwrjaxWarning, match="heading"):
        assert load(tmp_path, header + LINES, name).entries == ENTRIES


def test_a_list_of_ordinary_words_keeps_its_first(tmp_path):
    assert load(tmp_path, "name\nnamed\nnames\n").entries == ("name", "named", "names")


def test_a_workbook_keeps_text_and_the_zeros_that_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Towns"], [], ["id", "town"], *enumerate(ENTRIES), [9, 1067]]:
        book.active.append(row)
    book.active.cell(book.active.max_row, 2).number_format = "00000"
    book.save(tmp_path / "t.xlsx")
    assert load_lexicon(tmp_path / "t.xlsx", column="town").entries == (*ENTRIES, "01067")


def test_a_comma_in_a_plain_list_is_part_of_the_entry(tmp_path):
    assert load(tmp_path, "Halle, Saale\nUlm\n").entries == ("Halle, Saale", "Ulm")


@pytest.mark.parametrize(
    "content",
    [
        "a\t3\nb\t1\n",
        "text count\na 3\nb 1\n",
        "town;count\na;2\nb;1\na;1\n",
        "word\tcount\na\t3\nb\t1",
    ],
)
@pytest.mark.filterwarnings("ignore:.*took column 2")
def test_counts_become_priors(tmp_path, content):
    lexicon = load(tmp_path, content)
    assert lexicon.entries == ("a", "b")
    np.testing.assert_allclose(np.exp(lexicon.log_priors), [0.75, 0.25], rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("\n \n", "w.txt", "no entries"),
        ("", "w.csv", "no entries"),
        ("a,b,c\nd,e,f\n", "w.csv", "--column"),
        ("a\t1\nb\tmany\n", "w.txt", "line 2"),
        ("a\t1\nb\t-1\n", "w.txt", "from 0 up"),
        ("x" * 501, "w.txt", "limit of 500"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01", "w.txt", "UTF-8"),
        ("Köln\nMünchen\n".encode() + "Fürth".encode("cp1252"), "w.txt", "two encodings"),
        ("not a workbook", "w.xlsx", "workbook"),
    ],
    ids=range(9),
)
@pytest.mark.filterwarnings("ignore:.*took column 2")
def test_an_error_names_the_file_and_the_cause(tmp_path, content, name, cause):
    with pytest.raises(HwrjaxError, match=f"{name}.*{cause}"):
        load(tmp_path, content, name)


def test_too_many_entries_are_refused_before_the_rest_is_read(monkeypatch):
    monkeypatch.setattr(words, "MAX_ENTRIES", 5)
    rows = iter([(str(number), None) for number in range(100)])
    with pytest.raises(HwrjaxError, match="limit of 5 entries"):
        words.make_lexicon(rows, "big")
    assert next(rows)[0] == "6"


CELLS = st.text("abÖß,;'\"|-= 7", min_size=1, max_size=9).map(lambda x: " ".join(x.split()))


@given(st.lists(CELLS.filter(bool), min_size=1, max_size=8, unique=True), st.sampled_from(",;\t"))
def test_whatever_the_csv_module_writes_comes_back(tmp_path_factory, entries, delimiter):
    content = io.StringIO()
    csv.writer(content, delimiter=delimiter).writerows([("id", "text"), *enumerate(entries)])
    assert load(tmp_path_factory.mktemp("csv"), content.getvalue(), "t.csv").entries == (*entries,)


@pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
@given(st.binary(max_size=60), st.sampled_from(["w.txt", "w.csv"]))
def test_any_bytes_give_entries_or_our_own_error(tmp_path_factory, content, name):
    try:
        assert all(load(tmp_path_factory.mktemp("any"), content, name).entries)
    except HwrjaxError as error:
        assert name in str(error)


def test_a_count_that_may_hold_a_thousands_point_is_an_error(tmp_path):
    with pytest.raises(HwrjaxError, match=r"line 3: the count '1\.200'"):
        load(tmp_path, "name;count\nUlm;30\nKöln;1.200\n", "words.csv")
    priors = load(tmp_path, "name;count\nUlm;3\nKöln;1.5\n", "words.csv").log_priors
    assert priors[0] > priors[1]


@pytest.mark.filterwarnings("ignore:.*took column 2")
def test_a_total_under_the_counts_is_no_entry(tmp_path):
    with pytest.warns(HwrjaxWarning, match="sum"):
        assert load(tmp_path, "Ulm\t3\nKöln\t4\nTotal\t7\n", "words.csv").entries == ("Ulm", "Köln")
    assert "total" in load(tmp_path, "Ulm\t3\nKöln\t4\ntotal\t9\n", "words.csv").entries


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "Москва Омск"),
        ("koi8-r", "Москва Омск"),
        ("cp1253", "Αθήνα Πάτρα"),
        ("cp1256", "مدرسة كتاب"),
        ("gbk", "北京 上海"),
        ("shift_jis", "東京 大阪"),
        ("cp850", "Köln München"),
    ],
)
def test_another_code_page_is_refused_until_it_is_named(tmp_path, encoding, text):
    content = text.replace(" ", "\n").encode(encoding)
    with pytest.raises(HwrjaxError, match="--encoding"):
        load(tmp_path, content)
    assert load(tmp_path, content, encoding=encoding).entries == tuple(text.split())
    assert load(tmp_path, text, encoding=encoding).entries == (text,)


@pytest.mark.parametrize(
    ("encoding", "text", "shown"),
    [("cp1250", "Plzeň", "Plzeò"), ("cp1254", "Muğla", "Muðla"), ("mac_roman", "Köln", "Kšln")],
)
def test_one_that_passes_for_western_is_shown_as_it_was_read(tmp_path, encoding, text, shown):
    with pytest.warns(HwrjaxWarning, match=f"{shown}.*--encoding"):
        load(tmp_path, text.encode(encoding))
    assert load(tmp_path, text.encode(encoding), encoding=encoding).entries == (text,)


@pytest.mark.parametrize(
    "text",
    [
        "Größe Süß",
        "Sainte-Mère-Église cœur l’été",
        "São Camões ações",
        "Tromsø Århus",
        "Þórsá Borðeyri",
    ],
)
def test_western_text_is_still_read(tmp_path, text):
    with pytest.warns(HwrjaxWarning, match="Windows-1252"):
        assert load(tmp_path, text.encode("cp1252")).entries == (text,)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "lines",
    [
        ["12,50", "7,99", "1.100,00", "5"],
        ["1,200.00", "13,500", "8.50"],
        ["Via Roma, 12", "Via Roma, 14", "Corso Italia, 3"],
        ["Hauptstraße 12", "Lindenweg 7", "Markt 130"],
        ["1/2", "3/4", "5/8"],
        ["Halle 06108", "Ulm 89073"],
        ["Am Markt, 3", "Im Tal, 12"],
        ["Codeine 60", "Diazepam 10", "Warfarin 5", "Lorazepam 2", "Digoxin 0.25"],
        [f"Ward {number}" for number in range(90, 0, -1)],
        ["#7", "#12", "A4"],
        ["- 5", "- 10"],
    ],
)
def test_numbers_that_belong_to_the_entries_stay(tmp_path, lines):
    lexicon = load(tmp_path, "\n".join(lines))
    assert lexicon.entries == tuple(lines) and not lexicon.log_priors.any()


@pytest.mark.parametrize(
    ("content", "warning", "counted"),
    [
        ("Ulm\t89073\nJena\t07743\n", "left out column 2", False),
        ("Ulm\t12\nJena\t3\n", "took column 2", True),
        ("2\nUlm/S\nJena\n", "Hunspell", False),
        ("- Ulm\n- Jena\n", "mark", False),
        ("Here it is:\n```text\nUlm\nJena\n```\nEnjoy!", "code fence", False),
    ],
)
def test_a_guess_is_never_silent(tmp_path, content, warning, counted):
    with pytest.warns(HwrjaxWarning, match=warning):
        lexicon = load(tmp_path, content)
    assert (lexicon.entries, lexicon.log_priors.any()) == (("Ulm", "Jena"), counted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        "```\nUlm\nJena\n```\n",
        "text, count\nUlm, 12\nJena, 3\n",
        '"Ulm"\n"Jena"\n',
        "word count\nUlm 12\nJena 3\n",
        "Ulm U l m |\nJena J e n a |\n",
        "Ulm\t▁Ul m\nJena\t▁Je n a\n",
        '["Ulm",\n "Jena"]',
        "\u200fUlm\u200e\n\u2067Jena\u2069\nUlm\n",
    ],
)
def test_lists_that_leave_no_doubt(tmp_path, content):
    assert load(tmp_path, content).entries == ("Ulm", "Jena")


@pytest.mark.parametrize("lines", [["Halle,06108", "Ulm,89073"], ["1. Advent", "2. Advent"]])
def test_a_doubtful_number_stays_with_a_warning(tmp_path, lines):
    with pytest.warns(HwrjaxWarning, match="part of the entry"):
        assert load(tmp_path, "\n".join(lines)).entries == tuple(lines)


def test_column_1_keeps_the_number_after_a_space(tmp_path):
    assert load(tmp_path, "Apollo 11\nGemini 4\n", column=1).entries == ("Apollo 11", "Gemini 4")


def test_a_hunspell_dictionary_gives_its_forms(tmp_path):
    rules = (
        "SET ISO8859-2\nNEEDAFFIX X\nPFX U Y 1\nPFX U 0 un .\n"
        "SFX D Y 2\nSFX D y ied [^aeiou]y\nSFX D 0 ed [^y]\nSFX S N 1\nSFX S 0 s .\n"
    )
    (tmp_path / "en.aff").write_text(rules)
    content = "4\ntry/DU\nlock/SU\tpo:verb\nkemp/XD\nŁódź\n".encode("iso8859-2")
    forms = {"try", "tried", "untry", "untried", "lock", "locks", "unlock", "kemped", "Łódź"}
    assert set(load(tmp_path, content, "en.dic").entries) == forms


def test_a_workbook_gives_its_list_and_names_its_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    sheets = {"old": "abcdef", "about": "x", "towns": ["Ulm", "Jena", "Hof"], "rivers": "yz"}
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for cell in cells:
            sheet.append([cell])
    book["old"].sheet_state = "hidden"
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(HwrjaxWarning, match="'towns', not 'old', 'about', 'rivers'"):
        assert load_lexicon(tmp_path / "t.xlsx").entries == ("Ulm", "Jena", "Hof")
    assert load_lexicon(tmp_path / "t.xlsx", column="rivers!1").entries == ("y", "z")


@pytest.mark.parametrize(("name", "gap"), [("w.txt", " "), ("w.txt", ","), ("w.csv", ";")])
def test_numbers_that_fall_down_a_long_list_are_counts(tmp_path, name, gap):
    entries = tuple(f"w{letter}{other}" for letter in "abcdefgh" for other in "abcde")
    rows = [f"{entry}{gap}{900 // rank}" for rank, entry in enumerate(entries, 1)]
    with pytest.warns(HwrjaxWarning, match="for counts"):
        lexicon = load(tmp_path, "\n".join(rows), name)
    assert lexicon.entries == entries
    assert lexicon.log_priors[0] - lexicon.log_priors[1] == pytest.approx(np.log(2))
    with warnings.catch_warnings(action="ignore"):
        assert not load(tmp_path, "\n".join(rows[::-1]), name).has_counts


def test_a_workbooks_escapes_are_undone_and_a_strict_one_is_named(tmp_path):
    book = openpyxl.Workbook()
    for cell in ("Ulm_x000D_", "Bad_x000A_Ems"):
        book.active.append([cell])
    book.save(tmp_path / "t.xlsx")
    assert load_lexicon(tmp_path / "t.xlsx").entries == ("Ulm", "Bad Ems")
    with ZipFile(tmp_path / "t.xlsx") as usual, ZipFile(tmp_path / "s.xlsx", "w") as strict:
        spaces = b"schemas.openxmlformats.org", b"purl.oclc.org/ooxml"
        for name in usual.namelist():
            strict.writestr(name, usual.read(name).replace(*spaces))
    with pytest.raises(HwrjaxError, match="Strict Open XML"):
        load_lexicon(tmp_path / "s.xlsx")


@pytest.mark.parametrize(("language", "word"), [("el", "τους"), ("ta", "ஒரு"), ("tl", "ang")])
def test_a_language_has_its_words_as_they_are_written(language, word):
    assert word in common_words(language).entries[:100]


@pytest.mark.parametrize("name", ["words.csv", "words.txt"])
def test_a_column_gives_other_spellings(tmp_path, name):
    lexicon = load(tmp_path, "Text;Spellings\r\nStreet;St. | Str.\r\nRoad;\r\nSaint;St.\r\n", name)
    assert lexicon.entries == ("Street", "Road", "Saint")
    assert lexicon.variants == ((0, "St."), (0, "Str."), (2, "St."))
