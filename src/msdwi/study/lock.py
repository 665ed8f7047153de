"""One run at a time in a results folder.

These are the kernel's locks, which die with their holder, so a killed run leaves nothing to clear. A run holds
one lock alone. Its jobs share another, since they can outlive it.
"""

import fcntl
from pathlib import Path
from typing import IO

from msdwi.errors import InputError

_held: dict[Path, IO[str]] = {}


def _take(results: Path, name: str, mode: int) -> IO[str] | None:
    """The locked file, or None where the file system has no locks. Raises BlockingIOError if another holds it."""
    path = results / "work" / f"{name}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("a+")
    try:
        fcntl.flock(file, mode)
    except OSError as error:
        file.close()
        if isinstance(error, BlockingIOError):
            raise
        return None
    return file


def claim(results: Path) -> bool:
    """Hold the folder until this process ends. False where the file system has no locks."""
    results = results.resolve()
    if results in _held:
        return True
    cause = "is in use by another run; wait for it, or choose another results folder"
    try:
        if not (run := _take(results, "run", fcntl.LOCK_EX | fcntl.LOCK_NB)):
            return False
        _held[results] = run
        cause = "is in use by jobs of an earlier run that are still going; wait for them, or stop them"
        if jobs := _take(results, "jobs", fcntl.LOCK_EX | fcntl.LOCK_NB):
            jobs.close()
    except BlockingIOError:
        raise InputError(results, cause) from None
    return True


def join(results: Path) -> IO[str] | None:
    """Mark the folder as having a job at work, for as long as the returned file is open."""
    return _take(results, "jobs", fcntl.LOCK_SH)
