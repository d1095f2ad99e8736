"""Who gets an answer, and what the server takes in."""

import io
import json
from urllib.parse import quote, urlsplit

import pytest
from PIL import Image

from hwrjax.limits import MAX_UPLOAD_BYTES
from tests.collection.serving import Server
from tests.pages.drawn import transcript, write_folder


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served") / "read"
    write_folder(folder, transcript(["Dear Anne", "yours"], "a.png"), transcript(["b"], "b.png"))
    with Server(folder) as running:
        yield running


def png(shade):
    Image.new("L", (40, 40), shade).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def first_page(server):
    return server.json("state")["pages"][0][0]


def test_it_answers_only_under_its_key_by_its_own_name_and_to_its_own_pages(server):
    address = urlsplit(server.address)
    assert address.hostname == "127.0.0.1" and len(address.path) > 30
    assert server.ask("state")[0] == server.ask("", Host=f"localhost:{address.port}")[0] == 200
    refused = [
        server.ask("/state"),
        server.ask(f"{address.path[:-2]}/state"),
        server.ask("state", Host=f"elsewhere.example:{address.port}"),
        server.ask("teach", "{}", Origin="http://elsewhere.example"),
        server.ask("teach", "{}", Origin="null"),
    ]
    assert {status for status, _ in refused} == {403}
    assert server.json("state")["settings"]["lessons"] == 0
    assert (server.folder / ".hwrjax/application/address.json").stat().st_mode & 0o77 == 0


def test_it_serves_nothing_from_outside_its_folder(server, tmp_path):
    (outside := tmp_path / "outside.jpg").write_bytes(png(7))
    (server.folder / "b.jpg").unlink()
    (server.folder / "b.jpg").symlink_to(outside)
    linked = server.json("state")["pages"][1][0]
    paths = [
        "a.txt",
        "../a.txt",
        "page?id=../a",
        f"page?id={linked}",
        f"picture?id={linked}&line=0",
    ]
    assert {server.ask(path)[0] for path in paths} <= {400, 404}

    server.json("state")
    assert server.ask("blank?name=b.png", png(250))[0] == 200
    form = (
        f'image = "blank.png"\n[[field]]\nname = "a"\nbox = [1, 1, 30, 30]\nlexicon = "{outside}"'
    )
    status, message = server.ask("form", form)
    assert status == 400 and b"is not in this collection" in message
    assert not (server.folder / "setup/form.toml").exists()


def test_a_bad_file_gets_its_own_message_and_a_name_stays_in_the_folder(server):
    def send(name, content, **headers):
        status, message = server.ask(f"scan?name={quote(name)}", content, **headers)
        return status, message.decode()

    assert send("../../up.png", png(1)) == (200, '{"name": "up.png"}')
    assert send("up.png", png(2)) == (200, '{"name": "up_2.png"}')
    assert send("up.png", png(1)) == (400, "up.png: is in this collection already.")
    status, message = send("torn.png", png(1)[:30])
    assert status == 400 and message.startswith("torn.png: ")
    assert send("run.sh", b"echo")[0] == 400
    assert send("vast.pdf", b"", **{"Content-Length": str(MAX_UPLOAD_BYTES + 1)})[0] == 413
    assert sorted(path.name for path in (server.folder / "scans").iterdir()) == [
        "up.png",
        "up_2.png",
    ]


@pytest.mark.parametrize("body", ["", "[]", '{"lines": [{}], "aside": [], "arranged": 0}'])
def test_damaged_work_is_refused(server, body):
    status, message = server.ask(f"work?id={first_page(server)}", body)
    assert status == 400 and b"damaged" in message


def test_two_tabs_do_not_overwrite_each_other(server):
    def save(line, text, time):
        work = transcript(["Dear Anne", "yours"]).work.as_json()
        work["lines"][line]["edit"] = {"text": text, "checked": True, "time": time}
        whole = server.json(f"work?id={first_page(server)}", work)
        return [one["edit"] and one["edit"]["text"] for one in whole["lines"]]

    assert save(0, "Dear Ann", 20) == ["Dear Ann", None]
    assert save(1, "ever", 30) == save(0, "older", 10) == ["Dear Ann", "ever"]
    assert [hit["text"] for hit in server.json("search?q=ann")["hits"]] == ["Dear Ann"]


def test_a_choice_that_cannot_be_used_is_refused(server):
    for kind, choice in (("pattern", "("), ("list", "../x.txt"), ("language", "zz"), ("else", "")):
        assert server.ask("settings", json.dumps({"kind": kind, "choice": choice}))[0] == 400
    assert server.json("state")["settings"]["kind"] == ""


def test_one_folder_has_one_server(server, cli):
    result = cli("serve", server.folder, "--no-browser")
    assert result.exit_code == 2 and "another command" in result.stderr
