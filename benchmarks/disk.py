"""Bytes read and written at the 7 T protocol, from raw file to report, with the k-space kept and not"""

import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.common import MSDWI, command, seven_tesla, table
from msdwi.io.layout import ScanPaths
from msdwi.io.series import load_image
from msdwi.simulate.truth import Truth


def _bytes_so_far() -> np.ndarray:
    """Read through system calls, and written to files, by this process and its children that have ended."""
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([counts["rchar"], counts["write_bytes"]], float)


def run(options: Namespace) -> None:
    scan = seven_tesla(options.scratch, options.slices)
    truth = Truth.load(scan)
    results = options.scratch / "results"
    rows = []
    for keep in (True, False):
        before = _bytes_so_far()
        setting = "--config", f"keep_kspace={keep}"
        _, cpu, _ = command(MSDWI, "run", scan, "--subject", "01", "--results", results, "--", *setting)
        read, written = (_bytes_so_far() - before) / 1e9
        found = load_image(ScanPaths(results, "sub-01").recon)[0][truth.mask]
        error = np.linalg.norm(found - truth.acquired[truth.mask]) / np.linalg.norm(truth.acquired[truth.mask])
        rows.append((keep, read, written, cpu, f"{error:.5f}"))
        shutil.rmtree(results)
    print(
        f"\nThe raw file has {scan.stat().st_size / 1e9:.1f} GB. K-space is mapped, so its one reading is not counted."
    )
    table(["keep_kspace", "GB read", "GB written", "CPU s", "error"], rows)
