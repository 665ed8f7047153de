"""From the CPU times that `probe` records to the time that more cores would take, if the disk kept up."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import TypeVar

Item = TypeVar("Item")


def repeated(items: list[Item], count: int) -> list[Item]:
    return list(islice(cycle(items), count))


def extrapolated(first_s: float, second_s: float, sizes: tuple[int, int, int]) -> float:
    """The time at the third size, from those at the first two. It never falls."""
    return second_s + max(second_s - first_s, 0) * (sizes[2] - sizes[1]) / (sizes[1] - sizes[0])


def longest_share(pieces: Iterable[float], workers: int) -> float:
    """When the last of the pieces ends, if each in turn goes to the first worker that is free."""
    ends = [0.0] * workers
    for seconds in pieces:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


@dataclass(frozen=True)
class Section:
    """Pieces of work that one call shares among threads or processes."""

    workers: int  # the most that the job would use
    pieces_s: list[float]
    locked_s: float  # of their sum, spent holding the GIL

    @property
    def parallel_s(self) -> float:
        if min(self.workers, len(self.pieces_s)) < 2:
            return 0.0
        return max(sum(self.pieces_s) - self.locked_s, 0)

    def seconds_on(self, cores: int) -> float:
        """Of its parallel part."""
        if not self.parallel_s:
            return 0.0
        return longest_share(self.pieces_s, min(cores, self.workers)) * self.parallel_s / sum(self.pieces_s)


@dataclass(frozen=True)
class Job:
    stage: str
    cpu_s: float
    start_s: float  # of that, reading its options and forking its workers
    mb: float
    sections: list[Section]

    @property
    def parallel_s(self) -> float:
        return sum(section.parallel_s for section in self.sections)

    @property
    def serial_s(self) -> float:
        return self.cpu_s - self.parallel_s

    @property
    def workers(self) -> int:
        return max((section.workers for section in self.sections), default=1)

    def seconds_on(self, cores: int) -> float:
        """Serial work is never taken to overlap with parallel work."""
        return self.serial_s + sum(section.seconds_on(cores) for section in self.sections)

    def enlarged(self, smaller: "Job", sizes: tuple[int, int, int]) -> "Job":
        """For more slices. `sizes` are those of the `smaller` job, of this one, and of the one wanted.

        The pieces grow in number. The serial time after the start follows the line through the two jobs.
        """
        factor = sizes[2] / sizes[1]
        sections = [
            Section(one.workers, repeated(one.pieces_s, round(len(one.pieces_s) * factor)), one.locked_s * factor)
            for one in self.sections
        ]
        serial = self.start_s + extrapolated(smaller.serial_s - smaller.start_s, self.serial_s - self.start_s, sizes)
        return replace(self, cpu_s=serial + sum(section.parallel_s for section in sections), sections=sections)


def side_by_side(jobs: list[Job], cores: int) -> float:
    """The time for jobs that need nothing from each other. Each waits until all the cores that it asks for are free."""
    free = [0.0] * cores
    for job in jobs:
        taken = min(job.workers, cores)
        free.sort()
        free[:taken] = [free[taken - 1] + job.seconds_on(cores)] * taken
    return max(free)
