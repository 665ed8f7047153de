"""Messages, to the console and to a job's log."""

import errno
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from msdwi.errors import InputError, describe_error, printable

STOPPED = "The run was stopped. Repeat the same command to go on: finished jobs are kept."


class _Console(logging.Formatter):
    def __init__(self, job: str) -> None:
        super().__init__()
        self.job = job

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return printable(f"{self.job}: {level}{record.getMessage()}")


def start_logging(job: str, file: Path | None = None, *, append: bool = False) -> None:
    """Progress, warnings and errors go to the console; those and the details go to `file`."""
    logging.raiseExceptions = False  # a full disk must not turn a message into a traceback
    logger = logging.getLogger("msdwi")
    console = logging.StreamHandler()
    console.setLevel(logging.INFO)
    console.setFormatter(_Console(job))
    logger.setLevel(logging.DEBUG)
    logger.handlers = [console]
    logger.propagate = False
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(file, "a" if append else "w", encoding="utf-8", errors="backslashreplace")
        handler.setFormatter(logging.Formatter(f"%(asctime)s %(levelname)s {job}: %(message)s", "%Y-%m-%dT%H:%M:%S"))
        logger.addHandler(handler)


@contextmanager
def or_exit() -> Iterator[None]:
    """For the rules, where Snakemake would show bad input with a traceback."""
    try:
        yield
    except (InputError, OSError) as error:
        print(printable(f"msdwi: error: {describe_error(error)}"), file=sys.stderr)
        sys.exit(1)


class Unfailing:
    """A stream that discards its text once nobody is left to read it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO):  # a closed pipe, a closed terminal
                raise
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def outlive_console() -> None:
    """Let a run go on when the reader of its messages has gone.

    Snakemake's logger raises on a closed pipe. If that happens as it reports a failed job, the scheduler never hears
    of the job's end, and waits for ever with the results folder locked.
    """
    for handler in logging.getLogger("snakemake.logging").handlers:
        if isinstance(handler, logging.StreamHandler) and handler.stream in (sys.stdout, sys.stderr):
            handler.setStream(Unfailing(handler.stream))
    sys.stderr = Unfailing(sys.stderr)
