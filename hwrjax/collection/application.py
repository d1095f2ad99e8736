"""What the application answers. `server.py` decides who may ask."""

import filecmp
import json
import re
import secrets
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import cv2
from PIL import Image
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from hwrjax.collection.documents import SUFFIXES, write_document
from hwrjax.collection.index import Index
from hwrjax.collection.stored import FORM, KINDS, SETUP, Collection
from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.formats.images import is_image, sources_of
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.forms.drawing import drawing_page
from hwrjax.forms.extraction import form_sheet
from hwrjax.forms.form_file import load_form
from hwrjax.grammar.definitions import Pattern
from hwrjax.limits import MAX_FORM_BYTES, MAX_UPLOAD_BYTES
from hwrjax.line_finder.lines import cut_strip
from hwrjax.pages.folder import SCANS
from hwrjax.review.edits import Work
from hwrjax.review.offline import as_data, page_ends
from hwrjax.review.report import page_sheet
from hwrjax.storage.outputs import atomic_write

_MOST_JSON_BYTES, _HITS, _INDEXING_SECONDS = 20_000_000, 200, 0.4
_BLANK = "blank.png"
_LISTS = (".txt", ".csv", ".tsv", ".xlsx", ".dic")
Answer = Callable[[dict[str, str], Path], Any]


class Application:
    """Each public method answers one address, from its query and a file that holds its body."""

    def __init__(self, collection: Collection) -> None:
        self._collection, self._index = collection, Index(collection)
        self._setup = collection.folder / SETUP

    def routes(self) -> list[Route]:
        """With the most bytes that each takes."""
        gets = self.home, self.state, self.page, self.search, self.picture, self.export
        posts: dict[Answer, int] = dict.fromkeys(
            (self.work, self.settings, self.teach), _MOST_JSON_BYTES
        )
        posts |= dict.fromkeys((self.scan, self.words, self.blank), MAX_UPLOAD_BYTES)
        paths = {"home": "", "drawing": "form"}
        return [
            Route(
                f"/{paths.get(x.__name__, x.__name__)}", self._endpoint(x, most), methods=[method]
            )
            for method, answers in (
                ("GET", dict.fromkeys((*gets, self.drawing), 0)),
                ("POST", posts | {self.form: MAX_FORM_BYTES}),
            )
            for x, most in answers.items()
        ]

    def home(self, query: dict[str, str], body: Path) -> Response:
        """The list of pages, and all that concerns the whole collection."""
        styles = ["style.css", "home/style.css"]
        return HTMLResponse(
            "".join(
                page_ends("collection", "home/body.html", styles, "home/main.js", is_served=True)
            )
        )

    def state(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """All that the list shows."""
        left, progress = (
            self._index.update(_INDEXING_SECONDS),
            self._collection.load("progress.json"),
        )
        lists = sorted(x.name for x in self._setup.glob("*") if x.suffix.lower() in _LISTS)
        return {
            "name": self._collection.folder.absolute().name,
            "settings": vars(self._collection.settings),
            "languages": _languages(),
            "lists": lists,
            "hasBlank": (self._setup / _BLANK).exists()
            or (self._collection.folder / FORM).exists(),
            "hasForm": (self._collection.folder / FORM).exists(),
            "hasScans": any((self._collection.folder / SCANS).glob("[!.]*")),
            "pages": self._index.pages(),
            "doing": f"Listing {left:,} more pages" if left else progress.get("doing", ""),
            "problem": progress.get("problem", ""),
            "notes": list(chain.from_iterable(progress.get("notes", {}).values()))[-200:],
            "lesson": progress.get("lesson", {"number": 0}),
        }

    def page(self, query: dict[str, str], body: Path) -> Response:
        """The review page, for one page."""
        page, order = self._index.page(query["id"]), [one.id for one in self._index.pages()]
        sheet = (
            form_sheet(page.filled, page.pixels) if page.is_form else page_sheet(page.transcript())
        )
        at, around = order.index(query["id"]), [None, *order, None]
        served = {
            "id": query["id"],
            "line": query.get("line"),
            "neighbours": {-1: around[at], 1: around[at + 2]},
        }
        opening, closing = page_ends("page", "body.html", ["style.css"], "main.js", is_served=True)
        data = as_data("served", served), as_data("first-keys", []), as_data("sheet", sheet.fields)
        return HTMLResponse(b"".join([opening.encode(), *data, sheet.pictures, closing.encode()]))

    def work(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """Save a tab's version of a page, and give back all that the folder then holds."""
        page, work = self._index.page(query["id"]), Work.from_json(json.loads(body.read_bytes()))
        return self._collection.store.add(page.ink, work, has_cells=page.is_form).as_json()

    def search(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """The best hits, and how many there are."""
        self._index.update()
        found = self._index.search(query["q"])
        return {"count": len(found), "hits": [one._asdict() for one in found[:_HITS]]}

    def picture(self, query: dict[str, str], body: Path) -> Response:
        """A hit's ink."""
        page = self._index.page(query["id"])
        strip = cut_strip(page.pixels, page.work.lines[int(query["line"])].line).pixels
        grey = strip if strip.ndim == 2 else cv2.cvtColor(strip, cv2.COLOR_RGB2BGR)
        return Response(cv2.imencode(".jpg", grey)[1].tobytes(), media_type="image/jpeg")

    def export(self, query: dict[str, str], body: Path) -> Response:
        """All pages as one file."""
        kind, folder = query["to"], self._collection.folder
        file = tempfile.TemporaryFile(dir=body.parent)  # noqa: SIM115  The response closes it.
        write_document(self._collection, kind, file, folder)

        def chunks() -> Iterator[bytes]:
            with file:
                file.seek(0)
                yield from iter(lambda: file.read(2**20), b"")

        suffix = f"{kind}.zip" if kind in ("page", "alto") else SUFFIXES.get(kind, kind)
        name = quote(f"{folder.absolute().name}.{suffix}", errors="replace")
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{name}"}
        return StreamingResponse(chunks(), headers=headers, media_type="application/octet-stream")

    def scan(self, query: dict[str, str], body: Path) -> dict[str, str]:
        """Take in a scan, a photo or a PDF. One that is there already is not taken twice."""
        with _named(body, query["name"]) as file:
            if not is_image(file):
                raise HwrjaxError(f"{file.name}: is not named as an image or a PDF.")
            next(sources_of(file)).load()
            (folder := self._collection.folder / SCANS).mkdir(exist_ok=True)
            numbered = (f"{file.stem}_{number}{file.suffix}" for number in count(2))
            for target in (folder / name for name in chain([file.name], numbered)):
                if not target.exists():
                    file.rename(target)
                    break
                if filecmp.cmp(file, target, shallow=False):
                    raise HwrjaxError(f"{file.name}: is in this collection already.")
        return {"name": target.name}

    def words(self, query: dict[str, str], body: Path) -> dict[str, str]:
        """Take in a list. A new version of one gets a name of its own."""
        with _named(body, query["name"]) as file:
            if file.suffix.lower() not in _LISTS:
                raise HwrjaxError(f"{file.name}: is no list. Give a .txt, .csv or .xlsx file.")
            load_lexicon(file)
            self._setup.mkdir(exist_ok=True)
            names = chain([file.name], (f"{file.stem}_{n}{file.suffix}" for n in count(2)))
            paths = (self._setup / name for name in names)
            target = next(x for x in paths if not x.exists() or filecmp.cmp(file, x, shallow=False))
            file.replace(target)
        return {"name": target.name}

    def blank(self, query: dict[str, str], body: Path) -> dict[str, str]:
        """Take in the picture on which the form is drawn."""
        if (self._collection.folder / FORM).exists():
            raise HwrjaxError("this collection's form is drawn already. Start another collection.")
        with _named(body, query["name"]) as file:
            pixels = next(sources_of(file)).load().pixels
        self._setup.mkdir(exist_ok=True)
        with atomic_write(self._setup / _BLANK) as out:
            Image.fromarray(pixels).save(out, "PNG")
        return {"name": _BLANK}

    def settings(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """Choose what may have been written, for new scans or for all `again`."""
        chosen, now = json.loads(body.read_bytes()), self._collection.settings
        kind, choice = chosen["kind"], str(chosen.get("choice", ""))
        allowed = {"language": _languages(), "list": self.state(query, body)["lists"]}
        if kind not in KINDS or choice not in allowed.get(kind, [choice]):
            raise HwrjaxError(f"choose a {kind if kind in allowed else 'kind of writing'} first.")
        if kind == "pattern":
            Pattern(choice)
        is_switched = (kind == "form") != (now.kind == "form")
        if is_switched and any(one.checked for one in self._index.pages()):
            raise HwrjaxError("this collection has corrections. Keep forms and pages in two.")
        again = bool(chosen.get("again")) or is_switched
        self._collection.change(kind=kind, choice=choice, round=now.round + again)
        return {}

    def teach(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """Ask for a lesson, or `undo` the last."""
        now = self._collection.settings
        if "undo" not in query:
            self._collection.change(lessons=now.lessons + 1)
        elif now.taught:
            self._collection.change(taught=now.taught[:-1], round=now.round + 1)
        return {}

    def drawing(self, query: dict[str, str], body: Path) -> Response:
        """The page on which the form is drawn."""
        form = self._collection.folder / FORM
        source = form if form.exists() else self._setup / _BLANK
        return HTMLResponse(drawing_page([source], self._setup, is_served=True))

    def form(self, query: dict[str, str], body: Path) -> dict[str, Any]:
        """Save the form, if `extract` can read it, and have all scans read with it."""
        trial = self._setup / f".{secrets.token_hex(4)}.toml"
        try:
            body.replace(trial)
            load_form(trial, within=self._setup)
            trial.replace(self._collection.folder / FORM)
        except HwrjaxError as error:
            raise HwrjaxError(str(error).replace(str(trial), "The form")) from error
        finally:
            trial.unlink(missing_ok=True)
        self._collection.change(round=self._collection.settings.round + 1)
        return {}

    def _endpoint(self, answer: Answer, most: int) -> Callable[[Request], Awaitable[Response]]:
        def answered(query: dict[str, str], body: Path) -> Response:
            try:
                with faults_of("the request"):
                    try:
                        result = answer(query, body)
                    except (KeyError, IndexError, ValueError) as error:
                        raise HwrjaxError(f"the request is damaged ({error}).") from error
            except HwrjaxError as error:
                return _refusal(str(error), 400)
            if isinstance(result, Response):
                return result
            return Response(json.dumps(result), media_type=JSONResponse.media_type)

        async def endpoint(request: Request) -> Response:
            name = request.query_params.get("name", "The request")
            too_large = f"{name}: is beyond the limit of {most // 10**6:,} MB."
            if int(request.headers.get("content-length", 0)) > most:
                return _refusal(too_large, 413)
            with tempfile.TemporaryDirectory(
                dir=self._collection.own_file(""), prefix="incoming-"
            ) as folder:
                try:
                    with (body := Path(folder, ".body")).open("wb") as file:
                        async for chunk in request.stream():
                            if file.tell() + len(chunk) > most:
                                return _refusal(too_large, 413)
                            file.write(chunk)
                except OSError as error:
                    return _refusal(f"{error.strerror}. Free some space.", 507)
                return await run_in_threadpool(answered, dict(request.query_params), body)

        return endpoint


def _refusal(message: str, status: int) -> Response:
    text = message[:1].upper() + message[1:] if ": " not in message else message
    return Response(text.encode(errors="replace"), status, media_type="text/plain")


@contextmanager
def _named(body: Path, name: str) -> Iterator[Path]:
    """An upload under a safe form of its own name, by which an error then calls it."""
    safe = Path(re.sub(r'[\x00-\x1f<>:"|?*#]', "_", re.split(r"[/\\]", name)[-1]).lstrip(". "))
    stem = safe.stem.encode(errors="replace")[:150].decode(errors="ignore") or "file"
    file = body.rename(body.with_name(stem + safe.suffix[:10]))
    try:
        yield file
    except HwrjaxError as error:
        raise HwrjaxError(str(error).replace(str(file), file.name)) from error


def _languages() -> list[str]:
    if not find_spec("wordfreq"):
        return []
    from wordfreq import available_languages

    return sorted(available_languages())
