"""JAX's own compilation cache, for the programs of training, which `programs.py` does not keep."""

import os
from contextlib import suppress
from itertools import filterfalse

import jax

from hwrjax.io.storage.cache import cache_folder, is_private, make_folder, prune_cached


def use_compilation_cache() -> None:
    """Turn it on, unless the user has chosen a folder for it or ours cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError):
        make_folder((folder := cache_folder() / "xla") / "program")
        for file in filterfalse(is_private, folder.iterdir()):
            file.unlink()
        if os.access(folder, os.W_OK):
            prune_cached("xla")
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def clear_compilation_cache() -> None:
    """JAX compiles anew when an entry is damaged, but never overwrites that entry."""
    for file in (cache_folder() / "xla").glob("*-cache"):
        with suppress(OSError):
            file.unlink()
