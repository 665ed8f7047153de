"""Each job's memory and time, from the scan's size. The rates are docs/performance.md's measurements, rounded up."""

import math
from dataclasses import dataclass

from msdwi.scan import Scan
from msdwi.settings.config import Config

MEMORY_MARGIN = 1.25
TIME_MARGIN = 5.0  # cluster nodes and their file systems are often several times slower
START_MINUTES = 5  # imports from a network disk, and compiling the kernels once


@dataclass(frozen=True)
class Need:
    megabytes: float
    seconds: float

    def mem_mb(self, attempt: int) -> int:
        return 100 * math.ceil(self.megabytes * MEMORY_MARGIN * attempt / 100)

    def runtime(self, attempt: int) -> int:
        """In minutes."""
        return attempt * (START_MINUTES + math.ceil(self.seconds * TIME_MARGIN / 60))


SMALL = Need(600, 60)
SIMULATION = Need(3000, 1200)  # the largest preset
_SLOWER = {"irls": 1, "sense": 1, "muse": 10, "lifted": 800, "svs": 1200}  # than the default method
_SERIES = {  # MB and seconds for each million values of the 4-D series
    "assemble": (5, 0.2),
    "import": (12, 0.3),
    "preprocess": (20, 2.0),
    "check-gradients": (10, 0.2),
    "tensor": (10, 0.3),
    "qball": (12, 0.6),
    "compare": (20, 1.0),
    "report": (15, 0.3),
}


def need(stage: str, scan: Scan, config: Config) -> Need:
    """What one job of `stage` takes on one core."""
    nx, ny, slices = scan.shape
    if stage in _SERIES:
        values = nx * ny * slices * scan.volumes / 1e6
        megabytes, seconds = _SERIES[stage]
        filters = 1 + 10 * config.preprocess.denoise + 15 * config.preprocess.gibbs if stage == "preprocess" else 1
        return Need(500 + megabytes * values, 10 + seconds * values * filters)
    (shots, rows), images = scan.sampling.shape, scan.volumes * scan.averages
    coils = min(scan.coils, config.convert.virtual_coils or scan.coils)
    coil_mb = 8e-6 * nx * scan.sampling.sum() * images  # one coil's k-space of one slice
    raw_mb = 2 * coil_mb * scan.coils / images  # one oversampled image
    held, converting = 14 * raw_mb, 0.002 * raw_mb * images  # MB in and ahead of four threads; seconds for a slice
    if stage == "convert":
        index = 2.5e-4 * scan.sampling.sum() * images * slices
        return Need((1800 if scan.format == "array" else 300) + held + index, 5 + converting * slices)
    if stage == "calibrate":  # it and the jobs below may have to convert what they read
        seconds = converting / images + 3e-8 * nx * rows * coils**2
        return Need(300 + held + 1e-4 * nx * rows * coils, 2 + seconds * slices)
    settings, family = config.reconstruct, config.reconstruct.method.removesuffix("-cs")
    pixels = 1e-6 * nx * rows * shots  # in one image's shots, in millions
    lifted = 64 * pixels * settings.filter_size**2 if family in ("lifted", "svs") else 0
    megabytes = (
        400
        + 4 * raw_mb
        + coil_mb * coils
        + pixels * (8 * images + 40 * min(images + 15, 64) + 8 * rows * (family not in ("irls", "sense")))
        + lifted
    )
    seconds = 0.4 * pixels * max(shots / 4, 1) ** 2 * _SLOWER[family] * max(settings.filter_size / 6, 1) ** 4
    seconds = converting / images + seconds * max((settings.iterations or 0) / 8, 1)
    return Need(megabytes, 2 + seconds * (1 if stage == "preview" else images))
