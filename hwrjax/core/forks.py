"""A forked process lacks the threads that JAX started in its parent, and would wait for ever."""

import os

from hwrjax.errors import HwrjaxError

_first_user: dict[str, int] = {}


def refuse_if_forked() -> None:
    """Call this before JAX computes anything. A child inherits the note of its parent's call."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise HwrjaxError(
            "this process was forked after JAX had started, and JAX would hang in it. Use threads, "
            'or start processes with multiprocessing.get_context("spawn").'
        )
