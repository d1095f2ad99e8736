import pytest
from PIL import Image

from hwrjax import HwrjaxWarning
from hwrjax.formats.ground_truth import expand_folders, read_ground_truth
from hwrjax.formats.images import sources_of
from tests.factories import alto_xml, page_xml


@pytest.fixture
def export(tmp_path):
    """A page in both formats, an image with no document, and files of other kinds."""
    files = {
        "page/scan.xml": page_xml(
            "<TextLine><TextEquiv><Unicode>page</Unicode></TextEquiv></TextLine>"
        ),
        "alto/scan.xml": alto_xml('<TextLine><String CONTENT="alto"/></TextLine>'),
        "letter_mets.xml": "<mets/>",
        "notes.docx": "",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    for name in ("scan.png", "loose.png"):
        Image.new("L", (400, 200)).save(tmp_path / name)
    return tmp_path


def test_a_folder_is_read_through_its_documents_once(export):
    with pytest.warns(HwrjaxWarning) as caught:
        inputs = expand_folders([export, export / "scan.png"])
    assert inputs == [export / "loose.png", export / "page/scan.xml", export / "scan.png"]
    said = " ".join(str(one.message) for one in caught)
    assert all(name in said for name in ("same page", "letter_mets.xml", "notes.docx"))


@pytest.mark.filterwarnings("ignore::hwrjax.HwrjaxWarning")
def test_the_format_that_has_text_is_the_truth(export):
    assert [sample.text for sample in read_ground_truth(export)] == ["page"]
    (export / "page/scan.xml").write_text(page_xml("<TextLine/>"))
    assert [sample.text for sample in read_ground_truth(export)] == ["alto"]


def test_a_folder_of_images_names_its_other_files(export):
    with pytest.warns(HwrjaxWarning, match=r"scan\.xml and 2 more like it, notes\.docx"):
        assert len(list(sources_of(export))) == 2
