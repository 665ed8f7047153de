"""Messages, to the console and to a job's log; and Ctrl-C and SIGTERM, which both end a run's jobs at once."""

import logging
import signal
import warnings
from contextlib import suppress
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


class Stop:
    """Turns either signal into the KeyboardInterrupt at which Snakemake cancels its jobs, and remembers it."""

    def __init__(self) -> None:
        self.signal = 0

    def listen(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._stop)

    def _stop(self, number: int, _frame: object) -> None:
        import psutil  # every job imports this module, and only the run itself is stopped here

        self.signal = self.signal or number
        logging.getLogger("asyncio").disabled = True  # or it prints a traceback for the task that is interrupted
        warnings.filterwarnings("ignore", "coroutine", RuntimeWarning)
        for job in psutil.Process().children(recursive=True):  # the signal may have come to this process alone
            with suppress(psutil.Error):
                job.terminate()
        raise KeyboardInterrupt
