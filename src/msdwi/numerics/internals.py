"""What the kernel cache takes from Numba's internals: quick loading, a lock, checksums. jit.py works without it."""

import fcntl
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba.np.arrayobj  # noqa: F401 - loading a kernel imports it, in each job unless the launcher has it
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

_locked: set[Path] = set()
_verified: set[Path] = set()
_shared: list[Any] = []  # the kernels


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all of Numba's compiler, which costs each job half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError):  # this Numba loads in another way
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, UnpicklingError):  # a damaged entry is compiled again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full home folder costs time, not the job
            super().save_overload(*arguments)


def _checksums(folder: Path) -> dict[str, Path]:
    return {f"{zlib.crc32(path.read_bytes())}-{path.name}": path for path in folder.rglob("*.nb[ci]")}


def _drop_damaged(folder: Path) -> None:
    """Numba would run damaged machine code, and crash."""
    with suppress(OSError):
        (folder / "checksums").touch()
        known = (folder / "checksums").read_text(errors="replace").split()
        for name, path in _checksums(folder).items():
            if name not in known:
                path.unlink()
    _verified.add(folder)


def share_cache(dispatcher: Any, folder: Path, seconds: list[float]) -> None:
    """Let one job compile a kernel into `folder` while the others wait. Its CPU times are appended to `seconds`."""
    compile_kernel: Callable[..., Any] = dispatcher.compile
    dispatcher.stats.cache_misses.total()  # raises now if it is gone

    def compile_locked(*arguments: Any) -> Any:
        with global_compiler_lock:
            if _locked:  # a kernel that another one calls
                return compile_kernel(*arguments)
            with (folder / "lock").open("a") as lock:
                with suppress(OSError):  # a file system without locks: each job compiles for itself
                    fcntl.flock(lock, fcntl.LOCK_EX)
                _locked.add(folder)
                started = time.process_time()
                compiled = dispatcher.stats.cache_misses.total()
                if folder not in _verified:
                    _drop_damaged(folder)
                try:
                    return compile_kernel(*arguments)
                finally:
                    if dispatcher.stats.cache_misses.total() > compiled:
                        with suppress(OSError):
                            (folder / "checksums").write_text("\n".join(_checksums(folder)))
                    _locked.clear()
                    seconds.append(time.process_time() - started)

    dispatcher._cache = _QuickCache(dispatcher.py_func)
    dispatcher.compile = compile_locked
    _shared.append(dispatcher)


def load_compiled(package: str) -> None:
    """Load those of a package's kernels that are in the cache, so that copies of this process have them."""
    for dispatcher in _shared:
        if dispatcher.__module__.startswith(package) and not dispatcher.signatures:
            for signature, *_ in dispatcher._cache._cache_file._load_index():
                dispatcher.compile(signature)
