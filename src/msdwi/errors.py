"""Errors that are shown without a traceback."""

import errno
import re
from os import PathLike
from pathlib import Path


class InputError(ValueError):
    """Something the user supplied cannot be used. `source` is the file, setting or argument at fault."""

    def __init__(self, source: str | PathLike[str], cause: str) -> None:
        super().__init__(source, cause)
        self.source, self.cause = source, cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


_ADVICE = {
    errno.ENOSPC: "the disk is full; free some space and run the same command again",
    errno.EDQUOT: "your disk quota is used up; free some space and run the same command again",
}


def printable(text: str) -> str:
    """With control characters spelt out, so that a file's name or header cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: f"\\x{ord(found[0]):02x}", text)


def size_text(count: float) -> str:
    """Bytes, to three figures."""
    power = min(max(len(f"{float(f'{count:.3g}'):.0f}") - 1, 0) // 3, 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; run fewer jobs at once, or give this one more"
    if isinstance(error, OSError) and error.errno:
        path = Path(error.filename or ".").absolute()
        return f"{path}: {_ADVICE.get(error.errno, str(error.strerror).lower())}"
    return str(error)
