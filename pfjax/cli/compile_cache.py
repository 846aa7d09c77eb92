"""Keeps compiled programs on disk, so that a second run of a command starts faster."""

import os

import platformdirs


def reuse_compiled_code() -> None:
    """Point JAX's cache at PFJAX_CACHE or the user's cache folder. An empty value turns it off."""
    import jax

    folder = os.environ.get("PFJAX_CACHE", platformdirs.user_cache_dir("pfjax"))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)  # noqa: PTH103
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
