"""JAX's persistent compilation cache, in the user's own cache folder."""

from contextlib import suppress

import jax

from hwrjax.io.storage.cache import cache_folder


def use_compilation_cache() -> None:
    """Turn it on, unless the user has chosen a folder for it or ours cannot be made."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "xla"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def clear_compilation_cache() -> None:
    """JAX compiles anew when an entry is damaged, but never overwrites that entry."""
    for file in (cache_folder() / "xla").glob("*-cache"):
        with suppress(OSError):
            file.unlink()
