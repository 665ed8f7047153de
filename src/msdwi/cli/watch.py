"""Following a run through Snakemake's logger interface: its events move the display, and name each failure's cause."""

import logging
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO

import psutil
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent, logger_plugin_module_prefix
from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

from msdwi.cli import batch
from msdwi.cli.console import Unfailing
from msdwi.cli.display import display_for
from msdwi.study.outcome import NO_MESSAGE, messages_in
from msdwi.study.tally import STUDY, Job, Tally

PLUGIN = "msdwi"
CONSOLE_FILE = Path("logs/console.txt")
REFRESH_S = 0.5
HOLD_S = 2.0  # before a failure is shown: Ctrl-C can reach a job first, and a run that ends lists its failures anyway


class Stop:
    """Turns either signal into the KeyboardInterrupt at which Snakemake cancels its jobs, and remembers it."""

    def __init__(self) -> None:
        self.signal = 0

    def listen(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._stop)

    def filter(self, record: logging.LogRecord) -> bool:
        """As a filter of Snakemake's logger, it listens again once the scheduler has taken SIGTERM for itself."""
        if getattr(record, "event", None) == LogEvent.RUN_INFO:
            self.listen()
        return True

    def _stop(self, number: int, _frame: object) -> None:
        self.signal = self.signal or number
        logging.getLogger("asyncio").disabled = True  # or it prints a traceback for the task that is interrupted
        warnings.filterwarnings("ignore", "coroutine", RuntimeWarning)
        for job in psutil.Process().children(recursive=True):  # the signal may have come to this process alone
            with suppress(psutil.Error):
                job.terminate()
        raise KeyboardInterrupt


class Watcher:
    """Takes Snakemake's log records in one thread, and draws in another."""

    def __init__(self, stream: TextIO, stop: Stop) -> None:
        self.tally = Tally()
        self.display = display_for(stream)
        self.started = time.time()
        self.is_run = False  # and not --unlock, --report or the like
        self.has_jobs = False
        self.messages: list[str] = []  # Snakemake's own, which matter only if it is not
        self._stop = stop
        self._failures: dict[int, list[str]] = {}  # by job, until it is tried again
        self._errors: list[logging.LogRecord] = []
        self._unsaid: list[tuple[float, str]] = []
        self._warned: set[str] = set()
        self._lock = threading.Lock()

    def take(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        with self._lock:
            if "expected_jobs" in fields:
                self.tally.expect(fields["expected_jobs"])
            match fields.get("event"):
                case LogEvent.WORKFLOW_STARTED:
                    self.is_run = True
                case LogEvent.RUN_INFO:
                    self.has_jobs = True
                case LogEvent.RESOURCES_INFO:
                    self.tally.cores = fields.get("cores", self.tally.cores)
                case LogEvent.JOB_INFO:
                    scan = fields.get("wildcards", {}).get("scan", STUDY)  # if the job was not announced
                    self.tally.jobs.setdefault(fields["jobid"], Job(fields["rule_name"].replace("_", " "), scan))
                    self._job_started(fields["jobid"], record.created)
                case LogEvent.JOB_FINISHED:
                    self.tally.end(fields["job_id"], record.created)
                case LogEvent.JOB_ERROR:
                    self._job_failed(record)
                case LogEvent.ERROR:
                    self._errors.append(record)
                case None if record.levelno == logging.WARNING and self.is_run:
                    self._warn(record.getMessage().strip())
                case None:
                    self.messages.append(record.getMessage())

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self.display.say(f"warning: {text}")

    def _job_started(self, number: int, now: float) -> None:
        self.tally.start(number, now)
        if self._failures.pop(number, None):
            job = self.tally.jobs[number]
            if (again := (round(now), f"{job.scan} {job.stage}: trying again")) not in self._unsaid:  # once for a group
                self._unsaid.append(again)

    def _job_failed(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        job = self.tally.jobs.get(fields["jobid"])
        if job is None or job.state != "running" or self._stop.signal:  # Snakemake lists the failed jobs again at last
            return
        self.tally.end(fields["jobid"], record.created, failed=True)
        raised = [error for error in self._errors if error.thread == record.thread != threading.main_thread().ident]
        self._errors = [error for error in self._errors if error not in raised]
        logs = [*fields["log"], batch.LOG]  # the last says why a submission was refused
        causes = [cause for log in logs for cause in messages_in(Path(log), "ERROR", job.started - 1)]
        if not causes:
            if raised and not fields["shellcmd"]:  # a rule that runs inside Snakemake
                cause = raised[-1].getMessage()
            else:
                cause = ". ".join(filter(None, [NO_MESSAGE, fields["rule_msg"]]))
            causes = [f"{job.scan} {job.stage}: {cause}"]
        self._unsaid += [
            (record.created, f"error: {cause}") for cause in set(causes).difference(*self._failures.values())
        ]
        self._failures[fields["jobid"]] = causes

    def causes(self) -> list[str]:
        """Why the run failed: each failed job's cause, Snakemake's other errors, then those of the Snakefile."""
        errors = self._errors
        if errors and vars(errors[-1])["exception"] == "WorkflowError" and (self._failures or errors[1:]):
            errors = errors[:-1]  # the last only says that there were others
        found = [cause for causes in self._failures.values() for cause in causes]
        found += [error.getMessage() for error in errors]
        return found + re.findall("^msdwi: error: .*", CONSOLE_FILE.read_text(errors="replace"), re.MULTILINE)

    def draw_until(self, ended: threading.Event) -> None:
        while not ended.wait(REFRESH_S):
            with self._lock:
                now = time.time()
                if self._stop.signal:
                    self.display.close()
                    self.display.say("Stopping the jobs...")
                    return
                while self._unsaid and now - self._unsaid[0][0] > HOLD_S:
                    self.display.say(self._unsaid.pop(0)[1])
                for text in messages_in(batch.LOG, "WARNING", self.started - 1):  # they cannot wait for the end
                    self._warn(text)
                if self.tally.jobs:
                    self.display.show(self.tally.progress(now), now - self.started)


def _register(watcher: Watcher) -> None:
    """Make `--logger msdwi` send Snakemake's records to `watcher`, in place of the console."""

    class LogHandler(LogHandlerBase):
        writes_to_stream = True
        writes_to_file = False
        has_filter = True
        has_formatter = True
        needs_rulegraph = False

        def emit(self, record: logging.LogRecord) -> None:
            watcher.take(record)

    plugin: Any = ModuleType(logger_plugin_module_prefix + PLUGIN)
    plugin.LogHandler = LogHandler
    LoggerPluginRegistry().register_plugin(plugin.__name__, plugin)


@contextmanager
def _own_console() -> Iterator[TextIO]:
    """The standard error stream, for the display alone. What jobs and libraries write to it goes to a file."""
    CONSOLE_FILE.parent.mkdir(exist_ok=True)
    with (
        CONSOLE_FILE.open("w") as file,
        os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding, errors="backslashreplace") as console,
    ):
        os.dup2(file.fileno(), 2)
        try:
            yield Unfailing(console)  # type: ignore[misc]
        finally:
            os.dup2(console.fileno(), 2)


@contextmanager
def watching(stop: Stop) -> Iterator[Watcher]:
    """Show the progress of the Snakemake that runs inside this block, in the current folder, with `PLUGIN`."""
    with _own_console() as console:
        watcher = Watcher(console, stop)
        _register(watcher)
        ended = threading.Event()
        drawing = threading.Thread(target=watcher.draw_until, args=[ended], daemon=True)
        drawing.start()
        try:
            yield watcher
        finally:
            ended.set()
            drawing.join()
            watcher.display.close()
