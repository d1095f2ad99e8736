"""`serve`: the application on this machine's loopback address, for whoever has its key."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hwrjax.collection.stored import SETUP, Collection
from hwrjax.errors import HwrjaxError
from hwrjax.formats.foreign_models import load_model
from hwrjax.models.model_files import BUNDLED, save_model
from hwrjax.pages.folder import PageFolder
from hwrjax.pages.transcribing import settings_key
from hwrjax.storage.outputs import sole_writer

if TYPE_CHECKING:
    from starlette.types import ASGIApp

HOST = "127.0.0.1"
_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "frame-ancestors 'none'",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
}
_RESTART_SECONDS = 1.0


def serve(
    folder: str | os.PathLike[str],
    *,
    port: int | None = None,
    browser: bool = True,
    model: str | os.PathLike[str] | None = None,
    alphabet: str | os.PathLike[str] | None = None,
) -> None:
    """Open a collection in a browser, until Ctrl-C. The first line that it prints is its address.

    Args:
        folder: A new one, or one that `transcribe`, `--out` or `serve` has made.
        port: The default is the one that the folder had last time, or else any that is free.
        browser: Whether to open the address.
        model: The name or the file of the model that is to read. The folder keeps a copy.
        alphabet: As for `load_model`.
    """
    import uvicorn

    PageFolder(Path(folder), None)
    collection = Collection(Path(folder).absolute())
    with sole_writer(Path(folder), collection.own_file("server.lock"), wait=False):
        if model is not None:
            _use_model(collection, model, alphabet)
        for left in collection.own_file("").glob("incoming-*"):
            shutil.rmtree(left, ignore_errors=True)
        listener, key = _listen(collection, port)
        with listener, _working(collection), suppress(KeyboardInterrupt):
            port = listener.getsockname()[1]
            app = application(collection, key, port)
            print(address := f"http://{HOST}:{port}/{key}/", flush=True)
            if browser:
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            options: dict[str, Any] = {"log_level": "error", "lifespan": "off", "ws": "none"}
            config = uvicorn.Config(
                app, proxy_headers=False, timeout_graceful_shutdown=3, **options
            )
            uvicorn.Server(config).run([listener])


def application(collection: Collection, key: str, port: int) -> "ASGIApp":
    """It answers only under its key, by its own name, and to its own pages."""
    from starlette.applications import Starlette
    from starlette.datastructures import Headers, MutableHeaders
    from starlette.responses import PlainTextResponse
    from starlette.routing import Mount

    from hwrjax.collection.application import Application

    inner = Starlette(routes=[Mount(f"/{key}", routes=Application(collection).routes())])
    hosts = {f"{name}:{port}" for name in (HOST, "localhost")}

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        async def with_headers(message: Any) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers, given = Headers(scope=scope), scope["path"].lstrip("/").partition("/")[0]
        host, has_key = headers.get("host"), secrets.compare_digest(given.encode(), key.encode())
        is_own = host in hosts and headers.get("origin", f"http://{host}") == f"http://{host}"
        refusal = PlainTextResponse("Open the whole address that hwrjax serve printed.", 403)
        await (inner if has_key and is_own else refusal)(scope, receive, with_headers)

    return guarded


def _use_model(collection: Collection, model: Any, alphabet: Any) -> None:
    """What another model was taught does not carry over."""
    loaded, name = load_model(model, alphabet=alphabet), model
    if model not in BUNDLED:
        name = f"model-{settings_key(loaded)[:12]}.safetensors"
        (collection.folder / SETUP).mkdir(exist_ok=True)
        save_model(loaded, collection.folder / SETUP / name)
    if name != collection.settings.model:
        collection.change(model=name, taught=[])


def _listen(collection: Collection, port: int | None) -> tuple[socket.socket, str]:
    """The address stays, so that a tab can save its work after a restart."""
    path, listener = collection.own_file("address.json"), None
    # A folder that came from somebody else must not bring a key that they know.
    place = f"{socket.gethostname()} {collection.hidden.stat().st_ino}"
    earlier = kept if (kept := collection.load(path.name)).get("place") == place else {}
    for wanted in [earlier.get("port", 0), 0] if port is None else [port]:
        with suppress(OSError, OverflowError):
            listener = listener or socket.create_server((HOST, wanted))
    if listener is None:
        raise HwrjaxError(f"the port {port} cannot be listened on. Give another, or none.")
    key = earlier.get("key") or secrets.token_urlsafe(24)
    path.touch(0o600)
    path.chmod(0o600)
    collection.keep(path.name, {"key": key, "port": listener.getsockname()[1], "place": place})
    return listener, key


@contextmanager
def _working(collection: Collection) -> Iterator[None]:
    """Reading has a process of its own, which cannot hold up a save or take the server with it."""
    command = [sys.executable, "-m", "hwrjax.collection.worker", str(collection.folder)]
    ended = threading.Event()

    def keep_one_running() -> None:
        while not ended.is_set():
            with subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
            ) as worker:
                while not ended.wait(_RESTART_SECONDS) and worker.poll() is None:
                    pass

    (keeper := threading.Thread(target=keep_one_running, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        keeper.join()
