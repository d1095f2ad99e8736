"""Windows, containers and batch systems, as far as they can be played on any machine."""

import os
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest

from hwrjax import HwrjaxError, HwrjaxWarning
from hwrjax import __main__ as main
from hwrjax.cli import commands, console
from hwrjax.runtime import cluster, workers
from hwrjax.runtime.workers import Payload

GIGABYTE = 2**30


def test_windows_expands_the_inputs_and_no_pattern(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("b.png", "a.png", "[a].png"):
        Path(name).touch()
    monkeypatch.setattr(console, "sys", SimpleNamespace(platform="win32"))
    given = map(Path, ("?.png", "[a].png", "no*"))
    assert list(map(str, console._expanded(list(given)))) == ["a.png", "b.png", "[a].png", "no*"]
    assert console._expanded(["*"]) == ["*"]
    monkeypatch.setattr(main, "gc", Mock())
    monkeypatch.setattr(commands, "app", (options := {}).update)
    main.main()
    assert options["windows_expand_args"] is False


@pytest.mark.parametrize(
    ("free", "groups", "files", "variables", "processes"),
    [
        (64, None, {}, {}, 32),
        (8, None, {}, {}, 5),
        (64, "0::/job/step", {"job/memory.max": 3, "job/step/memory.max": "max"}, {}, 2),
        (64, "4:memory:/job/step", {"memory/job/memory.limit_in_bytes": 6}, {}, 4),
        (64, "0::/job", {"job/cpu.max": "250000 100000"}, {}, 3),
        (64, None, {}, {"SLURM_MEM_PER_NODE": "1000"}, 1),
    ],
)
def test_no_more_processes_start_than_fit(
    tmp_path, monkeypatch, free, groups, files, variables, processes
):
    for name, value in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(value if isinstance(value, str) else str(value * GIGABYTE))
    monkeypatch.setattr(workers, "_CGROUPS", tmp_path)
    monkeypatch.setattr(workers, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(workers, "usable_cores", lambda: 32)
    monkeypatch.setattr("loky.cpu_count", lambda: 32)
    monkeypatch.setattr(os, "environ", variables)
    memory = SimpleNamespace(available=free * GIGABYTE)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert workers.most_processes() == processes


def test_paused_workers_get_a_warning_and_then_an_error(monkeypatch):
    distributed = pytest.importorskip("distributed")
    for name, seconds in {"POLL": 0.25, "WARN": 1, "GIVE_UP": 1.5}.items():
        monkeypatch.setattr(cluster, f"_{name}_SECONDS", seconds)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "processes": False}
    with distributed.LocalCluster(
        n_workers=1, memory_limit="1MB", protocol="tcp", **local
    ) as paused:
        pool = cluster.ClusterWorkers(paused.scheduler_address, Payload("job", b""))
        while pool.slots():
            pass
        with (
            pytest.warns(HwrjaxWarning, match="paused for lack of memory, so this waits"),
            pytest.raises(HwrjaxError, match="paused for lack of memory"),
        ):
            pool.start()
        pool.close()
