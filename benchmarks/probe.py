"""Runs inside a job, and records which of its CPU time could be shared among cores.

The job gets the threads that its rule would have on a large machine. What it gives to `numerics.parallel` is timed
piece by piece. Pieces for processes run as they always do. Pieces for threads run one after another, while a second
thread keeps asking for Python's global interpreter lock (GIL), to learn for how much of their time they hold it.
"""

import json
import os
import re
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from msdwi.cli import stage
from msdwi.numerics import parallel

SAMPLE_S = 0.002


def _own_peak_mb() -> float:
    """A forked process's peak, without the pages that it shares."""
    shared_kb = re.findall(r"Shared_\w+: +(\d+)", Path("/proc/self/smaps_rollup").read_text())
    return stage.peak_mb() - sum(map(int, shared_kb)) * 1024 / 1e6


class Recorder:
    def __init__(self) -> None:
        self.sections: list[dict[str, Any]] = []  # one for each call to `numerics.parallel`
        self.running: dict[str, Any] | None = None  # the section whose piece the main thread is in
        self.stopped = False
        self.own_seconds = 0.0
        self.forking_s = 0.0
        self.workers_mb = 0.0  # the sum of the forked processes' peaks
        self.fork = parallel.in_processes
        self.sampler = threading.Thread(target=self._sample, args=[threading.get_ident()], daemon=True)

    def _sample(self, thread: int) -> None:
        """A sleep gives up the core once. If the GIL is taken on waking, the wait for it does so again."""
        clock = time.pthread_getcpuclockid(thread)
        interval = sys.getswitchinterval()
        sys.setswitchinterval(SAMPLE_S / 20)
        while not self.stopped:
            switches = resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
            started = time.clock_gettime(clock)
            time.sleep(SAMPLE_S)
            if self.running and resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw > switches + 1:
                self.running["locked_s"] += time.clock_gettime(clock) - started
            self.own_seconds = time.thread_time()
        sys.setswitchinterval(interval)

    def _section(self, workers: int) -> dict[str, Any]:
        self.sections.append({"workers": workers, "pieces_s": [], "locked_s": 0.0})
        return self.sections[-1]

    def in_order(self, work: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
        if self.running:  # within another section's piece, which has the time
            yield from map(work, items)
            return
        if not self.sampler.ident:
            self.sampler.start()
        section = self._section(threads)
        for item in items:
            started = time.thread_time()
            self.running = section
            result = work(item)
            self.running = None
            section["pieces_s"].append(time.thread_time() - started)
            yield result

    def in_processes(self, work: Callable[[Any], Any], items: Sequence[Any], processes: int) -> Iterator[Any]:
        def timed(item: Any) -> tuple[Any, float, int, float]:
            self.running = section
            started = time.process_time()
            result = work(item)
            return result, time.process_time() - started, os.getpid(), _own_peak_mb()

        if min(processes, len(items)) < 2:
            yield from map(work, items)
            return
        section = self._section(processes)
        peaks: dict[int, float] = {}
        before = time.thread_time()
        for result, seconds, process, mb in self.fork(timed, items, processes):
            if not peaks:
                self.forking_s += time.thread_time() - before
            section["pieces_s"].append(seconds)
            peaks[process] = mb
            self.workers_mb = max(self.workers_mb, sum(peaks.values()))
            yield result


def controls() -> tuple[float, float]:
    """The share of their time for which a Python loop and a matrix product seem to hold the GIL."""
    import numpy as np

    recorder = Recorder()
    matrix = np.ones((1000, 1000))
    for work in (lambda _: sum(n * n for n in range(10**6)), lambda _: matrix @ matrix):
        list(recorder.in_order(work, range(10), 2))
    recorder.stopped = True
    python, product = (section["locked_s"] / sum(section["pieces_s"]) for section in recorder.sections)
    return python, product


def install(folder: str, threads: dict[str, int], timed: bool) -> None:
    """In the launcher: give each job its `threads`, and have it leave a record in `folder`. Untimed, they are real."""
    recorder = Recorder()
    run_stage = stage.run_stage
    start_logging = stage.start_logging
    job: dict[str, Any] = {}

    def note_start(*arguments: Any) -> None:
        job["start_s"] = time.process_time()
        start_logging(*arguments)

    def note_launcher() -> None:
        if not job:
            Path(folder, "launcher").write_text(str(time.process_time()))

    def run(name: str, words: list[str]) -> int:
        began = time.time()
        if "--threads" in words:
            words[words.index("--threads") + 1] = str(threads.get(name, 1))
        status = run_stage(name, words)
        job["start_s"] += recorder.forking_s
        job.update(
            stage=name, cpu_s=stage.cpu_seconds() - recorder.own_seconds, mb=stage.peak_mb() + recorder.workers_mb
        )
        record = {
            "job": job,
            "sections": recorder.sections,
            "scan": words[words.index("--scan") + 1] if "--scan" in words else "",
            "span": (began, time.time()),
            "probe_s": recorder.own_seconds,
        }
        Path(folder, f"{os.getpid()}.json").write_text(json.dumps(record))
        return status

    os.register_at_fork(after_in_parent=note_launcher)
    stage.run_stage = run
    stage.start_logging = note_start
    parallel.in_processes = recorder.in_processes
    if timed:
        parallel.in_order = recorder.in_order
