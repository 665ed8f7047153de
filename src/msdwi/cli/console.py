"""Messages, to the console and to a job's log."""

import logging
from pathlib import Path

from msdwi.errors import printable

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
