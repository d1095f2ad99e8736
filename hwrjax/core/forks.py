"""A forked process lacks the threads that JAX started in its parent, and would wait for ever."""

import os

from jax._src.xla_bridge import backends_are_initialized

from hwrjax.errors import HwrjaxError

_had_started = _has_lost_threads = False


def refuse_if_forked() -> None:
    """Call this before JAX computes anything."""
    if _has_lost_threads:
        raise HwrjaxError(
            "this process was forked after JAX had started, and JAX would hang in it. Use threads, "
            'or start processes with multiprocessing.get_context("spawn").'
        )


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads = _had_started


def _note_start() -> None:
    """In the parent, since the child may inherit JAX's lock while another thread holds it."""
    global _had_started
    _had_started = backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_start, after_in_child=_note_fork)
