"""Join the processes of one run through `jax.distributed`."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import jax

from hwrjax.cli.console import CANNOT_RUN, say
from hwrjax.errors import HwrjaxError

_JOIN_SECONDS, _HEARTBEAT_SECONDS = 300, 30


@contextmanager
def joined_hosts(coordinator: str | None, processes: int, process: int) -> Iterator[int]:
    """Yield the number of devices to use by default: one, or all those of several processes."""
    if coordinator is None and (processes, process) == (1, 0):
        yield 1
        return
    if coordinator is None or ":" not in coordinator or not 0 <= process < processes:
        raise HwrjaxError(
            "several processes need --coordinator HOST:PORT, --processes N, and each its own "
            "--process from 0 to N - 1."
        )
    if process == 0:
        _check_free(coordinator)
    # The collectives library prints to the process's standard output, where the results go.
    sys.stdout = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="backslashreplace", newline="")
    os.dup2(2, 1)
    # Programs hold their callers' files and lines, and processes whose programs differ never meet.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        yield jax.device_count()
    except HwrjaxError as error:
        _leave(str(error))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _leave(
            f"{coordinator}: another process was lost ({str(error).splitlines()[0][:120]}). "
            "The results printed so far stand; run again for the rest."
        )


def _check_free(coordinator: str) -> None:
    """JAX would only say that its server failed to start."""
    host, _, port = coordinator.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except (OSError, ValueError, OverflowError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise HwrjaxError(
            f"{coordinator}: cannot be listened on ({cause}). Give --coordinator a free port, and "
            "an address of the machine that runs process 0."
        ) from error


def _leave(message: str) -> NoReturn:
    """Exit at once: an orderly shutdown would wait for processes that will never join it."""
    say(f"error: {message}")
    os._exit(CANNOT_RUN)
