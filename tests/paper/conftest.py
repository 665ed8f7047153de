from dataclasses import replace

import pytest
from support.runs import MSDWI, call

from msdwi.paper.contents import Role
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

TINY = SimulatedProtocol(
    matrix=(32, 40), fov_mm=(168, 210), slices=2, slice_mm=4, directions=12, coils=8, partial_fourier=0.7
)


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The target `figures` on a user's own tiny scan, which has a truth and a single-shot scan: (results, role)."""
    folder = tmp_path_factory.mktemp("figures") / "a user's data"
    write_scan(TINY, folder / "scan.h5")
    twin = replace(TINY.single_shot_twin(), matrix=(24, 30), fov_mm=(168, 210), slices=3, slice_mm=7)
    simulate_series(twin, 1)[0].save(folder / "twin.nii.gz", {})
    (folder / "config.yaml").write_text("figures: {slices_3t: [1], zooms_3t: [[10, 25, 8]], timed_matrices: [24]}")
    scan = [folder / "scan.h5", "--subject", "01", "--single-shot", folder / "twin.nii.gz"]
    options = ["--config", folder / "config.yaml", "--results", folder / "results", "--cores", 2]
    call(MSDWI, "run", *scan, *options, "--", "figures")
    return folder / "results", Role("3t", "sub-01", str(folder / "scan.h5"), compared=True)


@pytest.fixture
def role(finished, monkeypatch):
    """That scan, from within its results folder, where stages run."""
    monkeypatch.chdir(finished[0])
    return finished[1]
