"""Compiled kernels, cached so that many jobs can start at once, on unlike nodes, from a read-only install.

Numba's own cache sits beside the source, shares one index between processor types, has no lock, and misses a
change in a file that a kernel calls. Ours is a folder in the user's cache for each processor type and each
state of the kernels' source, and the first job to need a kernel compiles it while the others wait. That
lock needs Numba's internals; if they change, plain Numba caches in the same folder.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_IMPORT = re.compile(r"^(?:from (msdwi[\w.]*) import (\([^)]*|.*)|import (msdwi[\w.]*))", re.MULTILINE)
_preparing: list[float] = []


def kernel_sources(package: Path, root: Path = Path(__file__).parents[2]) -> list[Path]:
    """A folder's modules that have kernels, and all that they import from the msdwi in `root`, directly or not."""
    pending = [path for path in package.glob("*.py") if b"msdwi.numerics.jit" in path.read_bytes()]
    found = set(pending)
    while pending:
        for parent, members, module in _IMPORT.findall(pending.pop().read_text("utf-8")):
            names = [parent or module, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))]
            paths = {root / f"{name.replace('.', '/')}.py" for name in names}
            new = {path for path in paths - found if path.is_file()}
            found |= new
            pending += new
    return sorted(found)


@cache
def _cache_folder(package: Path) -> Path | None:
    """A writable folder for the kernels of one subpackage, or None if there is none to be had."""
    identity = hashlib.sha256(f"{sys.version}{numba.__version__}{binding.get_host_cpu_features().flatten()}".encode())
    for path in kernel_sources(package):
        identity.update(path.read_bytes())
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - Path's raises with no home
    fallback = Path(tempfile.gettempdir(), f"msdwi-{os.getuid()}")
    for root in (Path(os.environ.get("NUMBA_CACHE_DIR") or user, "msdwi"), fallback):
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = root / f"{package.name}-{identity.hexdigest()[:16]}"
            if root.stat().st_uid == os.getuid():  # the cache holds code: never take another user's
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def preparation_seconds() -> float:
    """The CPU time that this process has spent loading and compiling kernels; 0 on plain Numba."""
    return sum(_preparing)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result for later jobs."""
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    if folder is None or numba.config.DISABLE_JIT:
        return numba.njit(**_OPTIONS)(function)
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    compiled = numba.njit(cache=True, **_OPTIONS)(function)
    with suppress(ImportError, AttributeError, TypeError):  # Numba's internals have changed: its own cache serves
        from msdwi.numerics.internals import share_cache

        share_cache(compiled, folder, _preparing)
    numba.config.CACHE_DIR = previous
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A few lines that become part of each kernel that calls them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
