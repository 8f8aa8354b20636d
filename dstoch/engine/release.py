"""This module identifies the code that this process runs. Other installations import it by name, to compare."""

import functools
import hashlib
import platform
from importlib.metadata import version
from pathlib import Path

from dstoch import __version__


@functools.cache
def release() -> str:
    """Describe this dstoch and its Python, with a digest of the sources, since checkouts may share a version."""
    package, sources = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if not path.startswith("examples/"):  # only a wheel has them here
            sources.update((package / path).read_bytes().replace(b"\r\n", b"\n"))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"dstoch {__version__} (sources {sources.hexdigest()[:8]}) on Python {python}"


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions on which a result's bits and its storage may depend."""
    libraries = ("dstoch", "numpy", "scipy", "numba", "zarr", "xarray", "dask", "distributed")
    return {"python": platform.python_version()} | {name: version(name) for name in libraries}
