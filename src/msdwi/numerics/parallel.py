"""Work shared among threads or processes, with results that do not depend on their number.

The pieces are set by the data and never by the number of workers, and their results are taken in order.
`benchmarks/probe.py` times whatever goes through this module; other work counts there as serial.
"""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_inherited: list[Callable[[Any], Any]] = []  # in a forked worker, its work


def _results(pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], ahead: int) -> Iterator[Result]:
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map`, but only a few items ahead: memory stays bounded, and the first error in order ends the work at once."""
    return _results(ThreadPoolExecutor(threads), work, items, 2 * threads)


class Threads(Executor):
    """`in_order`, for functions that take a pool."""

    def __init__(self, count: int = 1) -> None:
        self.count = count

    def map(
        self, fn: Callable[..., Result], *iterables: Iterable[Any], timeout: float | None = None, chunksize: int = 1
    ) -> Iterator[Result]:
        return in_order(lambda arguments: fn(*arguments), zip(*iterables, strict=False), self.count)


def _start_worker(work: Callable[[Any], Any]) -> None:
    from multiprocessing import parent_process

    def end_with_parent() -> None:  # else a killed job's workers would wait for ever, and hold the results folder
        parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback from each
    threading.Thread(target=end_with_parent, daemon=True).start()
    _inherited.append(work)


def _do_inherited(item: Any) -> Any:
    return _inherited[-1](item)


def in_processes(work: Callable[[Item], Result], items: Sequence[Item], processes: int) -> Iterator[Result]:
    """`in_order` for work that is mostly Python, which threads could only do in turn.

    The workers are forked, so `work` sees the caller's arrays without a copy, but cannot change them. Items and
    results are pickled. Only Linux forks safely; elsewhere the caller does the work.
    """
    processes = min(processes, len(items))
    if processes < 2 or sys.platform != "linux":
        yield from map(work, items)
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    pool = ProcessPoolExecutor(processes, get_context("fork"), _start_worker, (work,))
    try:
        yield from _results(pool, _do_inherited, items, 2 * processes)
    except BrokenExecutor:
        raise ChildProcessError("one of the job's processes was killed, most likely for want of memory") from None
