"""One job gives the same here, in processes and on a real Dask cluster on the loopback address."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from hwrjax import HwrjaxError, HwrjaxWarning, Pattern, RunningText, find, load_lexicon
from hwrjax.formats.images import sources_of
from hwrjax.runtime import cluster, workers
from hwrjax.runtime.jobs import Journal, map_job
from tests.factories import DEMO, TOWNS
from tests.pages.drawn import written
from tests.runtime.toy_job import Shout, text_files

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
ROOT = Path(__file__).parents[2]
PAGE = written([(n + 1, 40, 30 + 64 * n) for n in range(4)], (320, 320), height=44)[0]


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """Two workers in a folder of their own. The first death of a task's worker counts."""
    distributed = pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("cluster")
    settings = {"PYTHONPATH": os.pathsep.join([str(ROOT), *filter(None, sys.path)])}
    settings |= {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    settings |= {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        for words in (["scheduler", "--port", "0"], ["worker", "--nworkers=2", "--nthreads=1"]):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", "address"],
                cwd=folder,
                env=os.environ | settings,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.terminate)
        for _ in range(2000):
            if (folder / "address").exists() and (folder / "address").read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads((folder / "address").read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=200)
        yield address


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HWRJAX_PROCESSES", "1")


def run(job, sources, most=None, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", HwrjaxWarning)
        stream = map_job(job, sources, **options)
        results = [(source.name, result) for source, result in islice(stream, most)]
        stream.close()
    return results, [str(one.message) for one in heard if one.category is HwrjaxWarning]


def test_here_each_source_gets_its_result_unless_it_is_done():
    sources, job = text_files("a", None, "odd"), Shout(Path("log"))
    assert run(job, sources) == (
        [("0.txt", "A"), ("1.txt", "1.txt: is missing"), ("2.txt", "ODD")],
        ["started", "2.txt: is odd"],
    )
    assert run(job, sources, done=lambda one: one.name < "2")[0][1:] == [
        ("1.txt", None),
        ("2.txt", "ODD"),
    ]


def test_processes_pass_over_only_the_input_that_kills_them(monkeypatch):
    monkeypatch.setenv("HWRJAX_PROCESSES", "2")
    job = Shout(Path("log"), batch=2)
    results, heard = run(job, text_files("a", None, "odd", "b", "c", "poison"))
    assert [text for _, text in results[:5]] == ["A", "1.txt: is missing", "ODD", "B", "C"]
    assert results[5][1].startswith("5.txt: was passed over")
    assert heard == ["started", "2.txt: is odd"]
    assert str(os.getpid()) not in dict(job.notes())


def test_a_cluster_gives_the_same_and_each_worker_starts_once(scheduler):
    sources, job = text_files(*"abcdefghi", None, "odd"), Shout(Path("log"), batch=2)
    skip = {"done": lambda one: one.name == "3.txt"}
    assert run(job, sources, scheduler=scheduler, **skip) == run(Shout(Path("b")), sources, **skip)
    starters = [process for process, what in job.notes() if what == "start"]
    assert len(starters) == len(set(starters)) and str(os.getpid()) not in starters


def test_a_stopped_run_goes_on_and_a_changed_file_is_read_again(scheduler):
    sources, job = text_files(*"abcde"), Shout(Path("log"))
    run(job, sources, 3, scheduler=scheduler)
    Path("1.txt").write_text("changed")
    results, _ = run(job, sources, scheduler=scheduler)
    assert [text for _, text in results] == ["A", "CHANGED", "C", "D", "E"]
    done = [what for _, what in job.notes()]
    assert (done.count("a"), done.count("c")) == (1, 1)
    run(job, sources, scheduler=scheduler)
    assert [what for _, what in job.notes()].count("a") == 2


def test_a_cluster_reads_and_finds_the_same(scheduler, cli, towns_file, neural):
    Path("scans").mkdir()
    Image.fromarray(PAGE).save("scans/a.png")
    Image.fromarray(PAGE[:, 8:]).save("scans/b.png")
    Path("scans/c.png").write_bytes(b"no image")
    shutil.copy(DEMO / "1.png", "word.png")
    for inputs in (["word.png", "scans/c.png"], ["scans", "--page"]):
        words = ("recognize", *inputs, "--lexicon", towns_file, "--format", "json")
        out = ["--out", "read"] * ("--page" in inputs)
        here, there = cli(*words), cli(*words, *out, "--scheduler", scheduler)
        assert (there.stdout, there.exit_code) == (here.stdout, 1)
        assert TOWNS[0] in there.stdout and "error: scans/c.png: is not" in there.stderr
    assert cli(*words, *out, "--scheduler", scheduler).stdout == here.stdout
    hits = find("scans/a.png", TOWNS[1], neural, page=True, scheduler=scheduler)
    assert hits == find("scans/a.png", TOWNS[1], neural, page=True)
    assert hits[0].input == "scans/a.png#l2"


def test_a_lost_worker_costs_nothing_and_poison_is_passed_over(scheduler):
    sources = text_files("a", "accident", "b", "poison", "c")
    results = [text for _, text in run(Shout(Path("log")), sources, scheduler=scheduler)[0]]
    assert results.pop(3).startswith("3.txt: was passed over")
    assert results == ["A", "ACCIDENT", "B", "C"]


def test_a_worker_says_that_it_cannot_see_a_file_or_has_another_version(monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    job, payload = workers.pack_job(Shout(Path("log"))), workers.pack_sources(text_files("a"))
    Path("0.txt").unlink()
    with pytest.raises(HwrjaxError, match=r"^0\.txt: the worker w cannot see .* same path"):
        workers.run_job(job.key, job.content, payload, "the worker w")
    with pytest.raises(HwrjaxError, match="another version"):
        workers.start_job("another key", job.content)


def test_a_scheduler_that_is_not_there(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(HwrjaxError, match=f"{address}: no Dask scheduler answers"):
            map_job(Shout(Path("log")), [], scheduler=address)
        with pytest.raises(HwrjaxError, match="Give the address"):
            map_job(Shout(Path("log")), [], scheduler="")
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(HwrjaxError, match=r'pip install "hwrjax\[cluster\]"'):
            map_job(Shout(Path("log")), [], scheduler=address)


def test_grammars_travel_without_what_they_have_compiled():
    words = load_lexicon(["a", "b"])
    grammars = [
        words,
        Pattern("{lexicon}[0-9]+", words),
        RunningText(words, weights=[1, 0, 9, 0.5]),
    ]
    before = workers.pack_job(grammars)
    for one in grammars:
        one.compiled["tree"] = np.zeros(9)
    assert workers.pack_job(grammars) == before
    copies = workers.pickle.loads(before.content)
    assert repr(copies) == repr(grammars) and copies[2].weights == grammars[2].weights


def test_an_image_in_memory_is_taken_before_its_owner_reuses_it():
    buffer = np.zeros((4, 4), np.uint8)
    source = workers.detached(next(sources_of(buffer)))
    buffer += 9
    assert not source.load().pixels.any()


def test_a_damaged_journal_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("HWRJAX_CACHE", str(tmp_path))
    Journal("job").put("a", b"first")
    assert Journal("job").get("a") == b"first"
    (file,) = tmp_path.glob("runs/*")
    file.write_bytes(b"damaged" * 999)
    with Journal("job") as journal:
        assert journal.get("a") is None
        journal.put("a", b"second")
        assert journal.get("a") == b"second"
    assert not file.exists()
