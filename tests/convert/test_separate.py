"""Calibration and noise scans that are files of their own. One head and its coils are fixed in the scanner."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.raw_bands import Multiband
from support.raw_files import write_array, write_mrd, write_sidecar, write_stream, write_twix
from support.raw_pulseq import SYSTEM, Played, pp
from support.raw_scans import Line, Phantom, centred, complex_noise, waves

import msdwi
from msdwi.errors import InputError

HEAD = Phantom(handedness=-1)  # gives the head's own axes and centre


@dataclass
class Prescribed(Multiband):
    """Any slices through that head. Sizes are in mm."""

    nx: int = 32
    ny: int = 32
    coils: int = 12
    slices: int = 2
    bands: int = 1
    volumes: int = 2
    first_row: int = 0
    handedness: int = -1
    voxel_mm: tuple = (7.0, 7.0, 8.0)
    turn_deg: tuple = (0, 0, 0)
    shift_mm: tuple = (0, 0, 0)
    contrast: float = 1.0

    @property
    def axes(self):
        return HEAD.axes @ Rotation.from_rotvec(self.turn_deg, degrees=True).as_matrix()

    def position(self, index):
        height_mm = (index - (self.slices - 1) / 2) * self.voxel_mm[2]
        return HEAD.position(0) + HEAD.axes @ self.shift_mm + height_mm * self.axes[:, 2]

    def in_head(self, index):
        y, x = self.grid
        offsets = np.stack([x * self.nx, y * self.ny], -1) * self.voxel_mm[:2] @ self.axes[:, :2].T
        return np.moveaxis((self.position(index) + offsets - HEAD.position(0)) @ HEAD.axes, -1, 0)

    def maps_of(self, index):
        x, y, z = self.in_head(index)
        turns = np.exp(2j * np.pi * np.arange(self.coils) / self.coils + 0.4j)[:, None, None]
        across = x + 1j * y - 150 * turns
        heights = 50 * (-1) ** np.arange(self.coils)[:, None, None]
        maps = turns * across.conj() / (abs(across) ** 2 + (z - heights) ** 2) ** 2
        return maps / np.linalg.norm(maps, axis=0)

    def image(self, volume, index):
        x, y, z = self.in_head(index)
        head = 1 / (1 + ((x / 75) ** 2 + (y / 85) ** 2 + (z / 120) ** 2) ** 12)
        spot = np.exp(-((x - 30) ** 2 + (y + 25 - z / 2) ** 2) / 500)
        return 100 * head * (1 + self.contrast * spot) * (1 if volume == self.b0 else 0.4)


SCAN = Prescribed(step=2, shots=1)
GRADIENT_ECHO = Prescribed(
    nx=40, ny=40, slices=9, volumes=1, shots=1, epi=False, voxel_mm=(6.4, 6.4, 4), shift_mm=(12, -9, 1), contrast=-0.5
)


def error(path, phantom, **separate):
    with msdwi.open_scan(path, **separate) as scan:
        series = msdwi.reconstruct_scan(scan, volumes=[0], method="sense")
        assert not scan.warnings
    assert np.allclose(series.affine, phantom.affine, atol=0.02)
    found = series.data[..., 0].T
    true = np.array([phantom.image(0, index) for index in range(phantom.slices)])
    return np.linalg.norm(found * true.mean() / found.mean() - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_mrd(tmp_path_factory.mktemp("accelerated") / "scan.h5", SCAN)


def flagged_only(path, phantom):
    """With the header of a longer scan, and 24 lines."""
    return write_mrd(path, replace(phantom, volumes=5), phantom.calibration(np.arange(8, 32)))


def about_the_middle(phantom, lines):
    """An interpreter gives every readout the position of the stack's centre."""
    middle = (phantom.position(0) + phantom.position(phantom.slices - 1)) / 2 * [-1, -1, 1]
    return [replace(line, head={"position": middle}) for line in lines]


def by_pulseq(path, phantom):
    """Two gradient echoes of opposite polarity, with 24 lines from the centre outwards."""
    sequence = pp.Sequence(SYSTEM)
    fov_m = phantom.nx * phantom.voxel_mm[0] / 1000
    lobe = pp.make_trapezoid("x", flat_area=phantom.nx / fov_m, flat_time=3.2e-3, system=SYSTEM)
    shares = centred(phantom.nx) / phantom.nx
    lines = []
    for row in sorted(centred(24), key=abs):
        for index in range(phantom.slices):
            rf, selection, rewinder = pp.make_sinc_pulse(
                0.2, duration=2e-3, slice_thickness=4e-3, return_gz=True, system=SYSTEM, use="excitation"
            )
            rf.freq_offset = selection.amplitude * (index - (phantom.slices - 1) / 2) * phantom.voxel_mm[2] / 1000
            sequence.add_block(rf, selection)
            areas = {"x": -lobe.area / 2, "y": row / fov_m}
            sequence.add_block(rewinder, *(pp.make_trapezoid(c, area=a, duration=1e-3) for c, a in areas.items()))
            hybrid = waves([row], shares)[0] @ (phantom.maps_of(index) * phantom.image(0, index))
            for sign in (1, -1):
                adc = pp.make_adc(phantom.nx, duration=3.2e-3, delay=lobe.rise_time)
                sequence.add_block(pp.scale_grad(lobe, sign), adc)
                lines.append(Line(hybrid @ waves(shares, sign * (centred(phantom.nx) + 0.5))))
    sequence.set_definition("FOV", [fov_m, fov_m, 0.02])
    sequence.write(str(path.with_suffix(".seq")), check_timing=False)
    return write_mrd(path, phantom, about_the_middle(phantom, lines))


@pytest.mark.parametrize(
    ("write", "changes"),
    [
        (write_mrd, {}),
        (write_twix, {"turn_deg": (0, 0, 90)}),
        (write_stream, {"turn_deg": (180, 0, 0), "epi": True, "shots": 2}),
        (write_mrd, {"turn_deg": (8, 0, 20), "slices": 15}),
        (lambda path, phantom: write_array(path.parent, phantom), {}),
        (flagged_only, {}),
        (by_pulseq, {"slices": 5}),
    ],
)
def test_a_calibration_scan_is_placed_by_its_geometry(tmp_path, scan, write, changes):
    path = write(tmp_path / "calibration.raw", replace(GRADIENT_ECHO, **changes))
    assert error(scan, SCAN, calibration_scan=path) < 1e-3


def test_a_head_that_folds_over_in_the_scan_but_not_in_the_calibration_scan(tmp_path):
    """The calibration scan must then give what the scan's own lines do."""
    narrow = replace(SCAN, ny=22, step=1, epi=False)
    path = write_mrd(tmp_path / "calibration.h5", replace(GRADIENT_ECHO, contrast=1, shift_mm=(12, -9, 0)))
    with msdwi.open_scan(write_mrd(tmp_path / "scan.h5", narrow), calibration_scan=path) as opened:
        placed = opened._converter.optional("calibration", 0)
    wide = replace(narrow, ny=44)
    own = Phantom.kspace(wide, 0)[0, 0, :, ::2]
    assert abs(np.vdot(placed, own)) / np.linalg.norm(placed) / np.linalg.norm(own) > 0.9999


def write_multiband(folder, phantom, form):
    if form == "array":
        array = np.array([phantom.kspace(group) for group in range(2)])
        return write_array(folder, phantom, data=array, bands=2)
    if form == "pulseq":
        lines = Played(phantom, bands=2, reference=False).lines(folder / "scan.seq", 1)
        return write_mrd(folder / "scan.h5", phantom, about_the_middle(phantom, lines))
    return write_twix(folder / "scan.dat", phantom, changes={"sSliceAcceleration.lMultiBandFactor": 2})


@pytest.mark.parametrize(("form", "stated_band"), [("twix", 0), ("twix", 1), ("array", 0), ("pulseq", 0)])
def test_a_multiband_scans_slices_come_from_its_own_positions(tmp_path, form, stated_band):
    phantom = replace(SCAN, slices=4, bands=2, step=1, voxel_mm=(7, 7, 15), stated_band=stated_band)
    path = write_multiband(tmp_path, phantom, form)
    calibration = write_mrd(tmp_path / "calibration.h5", replace(GRADIENT_ECHO, slices=24, voxel_mm=(6.4, 6.4, 5)))
    with pytest.raises(InputError, match="--calibration-scan"):
        msdwi.open_scan(path)
    assert error(path, phantom, calibration_scan=calibration) < 2.9e-3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"coils": 8}, "has 8 coils, but scan.h5 has 12"),
        ({"shift_mm": (0, 0, 20)}, "does not cover 1 of the 2 slices"),
        ({"shift_mm": (90, 0, 0)}, "does not cover 2 of the 2 slices"),
        ({"step": 2}, "as the calibration scan, has no single-band image with 8 adjacent lines"),
    ],
)
def test_a_calibration_scan_that_cannot_serve(tmp_path, scan, changes, cause):
    with pytest.raises(InputError, match=f"calibration.h5: {cause}"):
        msdwi.open_scan(
            scan, calibration_scan=write_mrd(tmp_path / "calibration.h5", replace(GRADIENT_ECHO, **changes))
        )


def test_as_many_coils_of_another_array(tmp_path, scan):
    rng = np.random.default_rng(0)
    order, phases = rng.permutation(12), np.exp(2j * np.pi * rng.random((12, 1)))
    lines = [replace(line, data=line.data[order] * phases) for line in GRADIENT_ECHO.lines()]
    with pytest.raises(InputError, match=r"does not fit scan\.h5.*other coils"):
        msdwi.open_scan(scan, calibration_scan=write_mrd(tmp_path / "calibration.h5", GRADIENT_ECHO, lines))


def test_a_smaller_field_of_view_gets_a_warning(tmp_path, scan):
    path = write_mrd(tmp_path / "calibration.h5", replace(GRADIENT_ECHO, voxel_mm=(4.5, 4.5, 4), shift_mm=(0, 0, 0)))
    with msdwi.open_scan(scan, calibration_scan=path) as opened:
        assert "covers only 66%" in opened.warnings[0]


def test_the_refusal_of_an_uncalibrated_scan_names_the_option(scan):
    with pytest.raises(InputError, match="--calibration-scan"):
        msdwi.open_scan(scan)


def noise_lines(kind, coils=12):
    """Of correlated coils, whose noise has a root mean square of 3."""
    rng = np.random.default_rng(0)
    mixing = np.eye(coils) + 0.5 * np.eye(coils, k=1)
    mixing *= 3 / np.sqrt((mixing**2).sum() / coils)
    return [Line(mixing @ complex_noise((coils, 64), rng), kind) for _ in range(200)]


@pytest.mark.parametrize("kind", ["noise", "image"])
@pytest.mark.parametrize("form", ["ismrmrd", "twix", "array"])
def test_a_noise_scan_whitens_as_the_scans_own_lines_do(tmp_path, form, kind):
    phantom = replace(SCAN, step=1)
    lines = noise_lines(kind)
    if form == "array":
        np.save(noise := tmp_path / "noise.npy", np.hstack([line.data for line in lines]))
        write_sidecar(noise, axes=["coil", "sample"])
    else:
        noise = {"ismrmrd": write_mrd, "twix": write_twix}[form](tmp_path / "noise.raw", phantom, lines)
    whole = msdwi.open_scan(write_mrd(tmp_path / "whole.h5", phantom, noise_lines("noise") + phantom.lines()))
    apart = msdwi.open_scan(write_mrd(tmp_path / "scan.h5", phantom), noise_scan=noise)
    assert np.linalg.norm(apart.kspace() - whole.kspace()) < 0.05 * np.linalg.norm(whole.kspace())
    assert apart._converter.noise_std == (pytest.approx(3, rel=0.02) if form == "ismrmrd" else None)


def test_a_noise_scan_that_cannot_serve(tmp_path):
    path = write_mrd(tmp_path / "scan.h5", replace(SCAN, step=1))
    with pytest.raises(InputError, match="is not a noise scan"):
        msdwi.open_scan(path, noise_scan=path)
    with pytest.raises(InputError, match="has no noise of the scan's 12 coils"):
        msdwi.open_scan(path, noise_scan=write_mrd(tmp_path / "noise.h5", SCAN, noise_lines("noise", 8)))


def test_a_measured_gradient_echo_scan_calibrates_a_measured_epi_scan(shared_data):
    with msdwi.open_scan(shared_data / "twix/epi.dat", calibration_scan=shared_data / "twix/gre.dat") as opened:
        assert not [warning for warning in opened.warnings if "calibration" in warning]
