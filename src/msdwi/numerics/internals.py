"""What the kernel cache takes from Numba's internals: quicker loading, and a lock. jit.py works without it."""

import fcntl
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

_locked: set[Path] = set()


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


def share_cache(dispatcher: Any, folder: Path, seconds: list[float]) -> None:
    """Let one job compile a kernel into `folder` while the others wait. Its CPU times are appended to `seconds`."""
    compile_kernel: Callable[..., Any] = dispatcher.compile

    def compile_locked(*arguments: Any) -> Any:
        with global_compiler_lock:
            if _locked:  # a kernel that another one calls
                return compile_kernel(*arguments)
            with (folder / "lock").open("a") as lock:
                with suppress(OSError):  # a file system without locks: each job compiles for itself
                    fcntl.flock(lock, fcntl.LOCK_EX)
                _locked.add(folder)
                started = time.process_time()
                try:
                    return compile_kernel(*arguments)
                finally:
                    _locked.clear()
                    seconds.append(time.process_time() - started)

    dispatcher._cache = _QuickCache(dispatcher.py_func)
    dispatcher.compile = compile_locked
