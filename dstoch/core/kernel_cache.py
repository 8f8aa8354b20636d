"""Where compiled kernels are kept. Asking does not load numba."""

import os
import tempfile
from pathlib import Path

USER = os.getuid() if hasattr(os, "getuid") else None


def cache_root() -> Path:
    return Path(os.environ.get("DSTOCH_CACHE_DIR") or tempfile.gettempdir()) / f"dstoch-kernels-{USER}"


def cached_packages() -> set[str]:
    """A new name here means that some process of this machine has begun to compile a package's kernels."""
    try:
        return set(os.listdir(cache_root()))
    except OSError:
        return set()
