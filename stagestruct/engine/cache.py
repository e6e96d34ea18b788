"""Keeping compiled code between runs."""

import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


def use_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's persistent cache, so that later programs skip compiling the same model.

    Args:
        folder: Where to keep it. By default `JAX_COMPILATION_CACHE_DIR` if that is set, and
            otherwise the user's cache folder. It can be deleted at any time.

    Returns:
        The folder.
    """
    default = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir(
        "stagestruct"
    )
    path = Path(default if folder is None else folder).expanduser()
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # JAX decides at its first compilation whether there is a cache.
    compilation_cache.reset_cache()
    return path
