"""A run of the workflow with `probe` in each of its jobs."""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

from benchmarks.common import MSDWI, command, raw_scan, table
from benchmarks.projection import Job, Section
from msdwi.data.scan import Description
from msdwi.io.layout import ScanPaths
from msdwi.settings.config import Config
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.study import resources

SCAN = "sub-01"
STARTUP = """import atexit, pathlib, sys, time
if "run" in sys.orig_argv:
    atexit.register(lambda: pathlib.Path({folder!r}, "snakemake").write_text(str(time.process_time())))
if "msdwi.cli.launcher" in sys.orig_argv:
    sys.path.append({root!r})
    from benchmarks import probe
    probe.install({folder!r}, {threads!r}, {timed!r})
"""


@dataclass(frozen=True)
class MeasuredRun:
    jobs: list[Job]  # the main scan's and the study's, in the order that they started
    wall_s: float
    snakemake_s: float  # of CPU
    launcher_s: float  # likewise: its imports, and copying itself for each job
    between_s: float  # of wall time with no job running

    @property
    def cpu_s(self) -> float:
        return self.snakemake_s + self.launcher_s + sum(job.cpu_s for job in self.jobs)

    def of(self, stage: str) -> list[Job]:
        return [job for job in self.jobs if job.stage == stage]


def measure(source: Path, results: Path, *options: object, timed: bool = True) -> MeasuredRun:
    """From a scan or a config to the report, on this machine's cores. Not `timed`, the jobs' threads are real."""
    shutil.rmtree(results, ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        root = str(Path(__file__).parents[1])
        startup = STARTUP.format(root=root, folder=folder, threads=resources.THREADS, timed=timed)
        Path(folder, "sitecustomize.py").write_text(startup)
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            given = ("--config", source) if source.suffix == ".yaml" else (source, "--subject", "01")
            wall, cpu, _ = command(MSDWI, "run", *given, "--results", results, *options)
        records = sorted(
            (json.loads(path.read_text()) for path in Path(folder).glob("*.json")), key=lambda r: r["span"]
        )
        snakemake_s = float(Path(folder, "snakemake").read_text())
        launcher_s = float(Path(folder, "launcher").read_text())
    unseen_s = cpu - snakemake_s - launcher_s - sum(record["job"]["cpu_s"] + record["probe_s"] for record in records)
    for record in records:  # a job cannot time the process that hands it over, nor its exit: each gets an equal share
        record["job"]["cpu_s"] += unseen_s / len(records)
    busy = last_end = 0.0
    for start, end in (record["span"] for record in records):
        busy += max(end - max(start, last_end), 0)
        last_end = max(last_end, end)
    jobs = [
        Job(**record["job"], sections=[Section(**section) for section in record["sections"]])
        for record in records
        if record["scan"].partition("_run-")[0] in (SCAN, "")
    ]
    return MeasuredRun(jobs, wall, snakemake_s, launcher_s, wall - busy)


def compile_kernels(scratch: Path) -> None:
    scan = raw_scan(scratch, "warm", SimulatedProtocol(matrix=(48, 48), slices=5, directions=15))
    measure(scan, scratch / "results", timed=False)


def nifti_series(scratch: Path, name: str, protocol: SimulatedProtocol) -> Path:
    path = scratch / f"{name}-{protocol.slices}.nii.gz"
    if not path.exists():
        simulate_series(protocol, 0)[0].save(path, {"PhaseEncodingDirection": "j"})
    return path


def print_stages(run: MeasuredRun, results: Path, config: Config = Config(), runs: int = 1) -> None:  # noqa: B008
    """What the jobs took, beside what their rules declare."""
    scan = Description.load(ScanPaths(results, SCAN).description).scan
    rows = []
    for stage in dict.fromkeys(job.stage for job in run.jobs):
        jobs = run.of(stage)
        threads = resources.THREADS.get(stage, 1)
        whole = replace(scan, volumes=runs * scan.volumes) if stage in resources.JOINED else scan
        is_small = stage in ("inspect", "pairing", "study")
        need = resources.SMALL if is_small else resources.need(stage, whole, config, threads)
        cpu = sum(job.cpu_s for job in jobs)
        rows.append((stage, len(jobs), threads, cpu, round(max(job.mb for job in jobs)), need.mem_mb(1)))
    rows.append(("Snakemake", "", "", run.snakemake_s, "", ""))
    rows.append(("launcher", "", "", run.launcher_s, "", ""))
    table(["stage", "jobs", "threads", "CPU s", "peak MB", "declared MB"], rows)
