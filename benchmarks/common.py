"""Timing, tables, and the simulated scans that the parts share."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import msdwi
from msdwi.convert.converter import convert
from msdwi.data.acquisition import ky_of
from msdwi.settings.config import ConvertSettings
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import write_scan
from msdwi.simulate.truth import Truth

MSDWI = Path(sys.executable).with_name("msdwi")


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least CPU time, with that of child processes, and the result."""
    best = np.inf
    for _ in range(repeats):
        start, result = cpu_seconds(), work()
        best = min(best, cpu_seconds() - start)
    return best, result


def command(*words: object) -> tuple[float, float, str]:
    """Wall time, CPU time and output."""
    start = time.monotonic()
    cpu, done = timed(lambda: subprocess.run(list(map(str, words)), capture_output=True, text=True))
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return time.monotonic() - start, cpu, done.stdout + done.stderr


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (heading, ["---"] * len(heading)):
        print("|", " | ".join(row), "|")
    for cells in rows:
        print(
            "|",
            " | ".join(f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells),
            "|",
            flush=True,
        )
    print(flush=True)


def raw_scan(scratch: Path, name: str, protocol: SimulatedProtocol) -> Path:
    path = scratch / name / "scan.h5"
    if not path.exists():
        write_scan(protocol, path, 0)
    return path


def seven_tesla(scratch: Path, slices: int) -> Path:
    return raw_scan(scratch, f"7t-{slices}", replace(PRESETS["7t"], slices=slices))


@dataclass(frozen=True)
class Case:
    """The first slice of a simulated scan with all its coils, and maps estimated from its b=0 volume."""

    kspace: np.ndarray
    sampling: np.ndarray
    maps: np.ndarray
    truth: np.ndarray
    brain: np.ndarray

    @classmethod
    def of(cls, scan: Path) -> "Case":
        store, truth = convert(scan, scan.with_name("kspace"), ConvertSettings(virtual_coils=None)), Truth.load(scan)
        sampling = store.scan.sampling
        first_averages = [image for image in store.scan.acquired.images if image.average == 0]
        kspace = np.zeros((len(first_averages), store.coils, sampling.shape[1], store.scan.shape[0]), np.complex64)
        for image in first_averages:
            kspace[image.volume][:, ky_of(image.patterns)] = store.echoes(0)[image.lines].swapaxes(0, 1)
        maps = msdwi.estimate_maps(kspace[0], sampling)
        return cls(kspace, sampling, maps, truth.acquired[:, :, 0].T, truth.mask[:, :, 0].T)

    def error(self, image: np.ndarray, volume: int) -> float:
        truth = self.truth[volume][self.brain]
        return float(np.linalg.norm(image[self.brain] - truth) / np.linalg.norm(truth))
