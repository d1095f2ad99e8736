"""What only real processes can show: signals, full disks and several hosts."""

import json
import os
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from hwrjax.review.report import Report
from tests.factories import TEXT, WORD, command

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@contextmanager
def started(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command(*words), **pipes | options) as process:
        watchdog = threading.Timer(200, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


@contextmanager
def two_hosts(*words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = (*words, "--coordinator", address, "--processes", 2)
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    with ExitStack() as stack:
        yield [stack.enter_context(started(*shared, "--process", n, env=direct)) for n in (0, 1)]


def recognize(count, lexicon):
    return (
        "recognize",
        *[WORD] * count,
        "--lexicon",
        lexicon,
        "--model",
        "fast",
        "--format",
        "json",
    )


def best(output):
    return [json.loads(line)["hypotheses"][0]["text"] for line in output.splitlines()]


def test_two_processes_share_the_shards(towns_file):
    with two_hosts(*recognize(3, towns_file), "--shards", 2) as (first, second):
        output, errors = first.communicate(timeout=200)
        assert best(output) == [TEXT] * 3, errors
        assert second.communicate(timeout=60)[0] == ""
        assert (first.returncode, second.returncode) == (0, 0)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_lost_process_ends_the_run_and_written_results_stay(towns_file, stop):
    with two_hosts(*recognize(2000, towns_file), "--shards", 2) as (first, second):
        output = first.stdout.readline()
        getattr(second, stop)()
        output += first.stdout.read()
        assert first.wait(timeout=200) == 2
        assert "another process was lost" in first.stderr.read()
        assert set(best(output)) == {TEXT} and len(best(output)) < 2000


def test_ctrl_c_gives_one_line_and_leaves_the_earlier_report(tmp_path, towns_file):
    report = tmp_path / "report.html"
    Report().write(report)
    earlier = report.read_text()
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with started(*recognize(2000, towns_file), "--report", report, preexec_fn=restore) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n"), report.read_text()) == (130, 1, earlier)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_gives_one_line(towns_file):
    with (
        Path("/dev/full").open("w") as full,
        started(*recognize(1, towns_file), stdout=full) as run,
    ):
        errors = run.communicate(timeout=200)[1]
    assert (run.returncode, errors.count("\n")) == (2, 1) and "No space left" in errors
