"""Each job's memory and time, from the scan's size. The rates are docs/performance.md's measurements, rounded up."""

import math
from dataclasses import dataclass

from msdwi.convert.store import stored_coils
from msdwi.data.scan import Scan
from msdwi.recon.methods import METHODS
from msdwi.settings.config import Config

MEMORY_MARGIN = 1.25
TIME_MARGIN = 5.0  # cluster nodes and their file systems are often several times slower
FOLD_OVER = 1.3  # a head that folds over makes the images taller, by up to about this factor
PROCESS_MB = 25  # of its own, in a forked process
PICTURE_MB = 120  # in a process that draws for the report
FIELD_SECONDS = 80  # for a million pixels of a blip-up/down scan's field
KEPT_MB = 300  # `encoding.KEPT_BYTES`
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
_SERIES = {  # MB and seconds for each million values of the 4-D series
    "assemble": (5, 0.2),
    "import": (12, 0.3),
    "preprocess": (20, 2.0),
    "check-gradients": (10, 0.2),
    "tensor": (6, 0.3),
    "diffusivity": (10, 0.3),
    "qball": (12, 0.6),
    "compare": (16, 1.0),
    "report": (5, 0.3),
}
THREADS = {  # the most that a stage gains from, within its memory. The check and the fits share 48 cores.
    "convert": 40,
    "calibrate": 34,
    "assemble": 16,
    "import": 8,
    "preprocess": 12,  # each takes 50 MB of a whole brain at 7 T; two joined runs then need nearly 3 GB
    "check-gradients": 8,
    "tensor": 16,
    "qball": 24,
    "compare": 8,
    "report": 8,
}
JOINED = ("preprocess", "check-gradients", "tensor", "diffusivity", "qball", "compare", "report")  # they have all runs


def need(stage: str, scan: Scan, config: Config, threads: int = 1) -> Need:
    """The memory of one job of `stage` with so many `threads`, and its time on one core."""
    nx, ny, slices = scan.shape
    if stage == "field":
        voxels = nx * ny * slices / 1e6
        return Need(500 + voxels * max(200, 8 * scan.volumes), 10 + voxels * (12 + 0.2 * scan.volumes))
    if stage in _SERIES:
        values = nx * ny * slices * scan.volumes / 1e6
        megabytes, seconds = _SERIES[stage]
        filters = 1 + (config.preprocess.denoise + config.preprocess.gibbs) / 4 if stage == "preprocess" else 1
        per_thread = PICTURE_MB if stage == "report" else 5 + 12 * values / scan.volumes  # three volumes
        return Need(500 + megabytes * values + per_thread * (threads - 1), 10 + seconds * values * filters)
    acquisition = scan.acquired
    images = len(acquisition.images)
    coils = stored_coils(scan, config.convert)
    coil_mb = 8e-6 * nx * acquisition.lines  # one coil's k-space of one slice group
    if stage == "convert":
        raw_mb = 2 * coil_mb * scan.coils / images  # one oversampled image
        held = threads * (PROCESS_MB + 4 * raw_mb)  # three images in or ahead of each process, and one converted
        index = 1e-3 * acquisition.lines * slices  # most for a Pulseq scan, whose sequence is read too
        return Need((900 if scan.format == "array" else 450) + held + index, 5 + 0.002 * raw_mb * images * slices)
    if stage == "calibrate":
        seconds = 1 + 3e-8 * nx * acquisition.rows * coils**2
        seconds += FIELD_SECONDS * 1e-6 * nx * acquisition.rows * acquisition.bands**2 * scan.blip_reversed
        per_process = PROCESS_MB + 7.5e-5 * nx * acquisition.rows * coils * acquisition.bands
        maps_mb = 8e-6 * FOLD_OVER * nx * acquisition.rows * coils * slices
        return Need(400 + maps_mb + (threads + 1) * per_process, 2 + seconds * slices)

    settings = config.reconstruct
    method = METHODS[settings.method]
    shots = len(acquisition.usual)
    rows = FOLD_OVER * acquisition.rows * acquisition.bands
    pixels = 1e-6 * nx * rows * shots  # in one image's shots, in millions
    job_mb = 300 + coil_mb * coils + pixels * (12 * images + 40 * min(images + 15, 64))
    job_mb += pixels * (8 * rows * method.by_image + 64 * settings.filter_size**2 * method.lifted)
    seconds = 0.4 * pixels * acquisition.bands * max(shots / 4, 1) ** 2 * method.relative_time
    if scan.blip_reversed:  # each column has waves of its own, and its matrices are kept
        job_mb += KEPT_MB + 16e-6 * nx * rows * acquisition.lines / images
        seconds *= 2
    seconds *= max(settings.filter_size / 6, 1) ** 4 * max((settings.iterations or 0) / 8, 1)
    return Need(job_mb, 2 + seconds * (1 if stage == "preview" else images))
