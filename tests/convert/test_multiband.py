"""Multiband scans through every reader: which slices each image holds, where they lie, and what is refused."""

from dataclasses import replace

import numpy as np
import pytest
from support.raw_bands import Multiband, group_error, reference_error
from support.raw_files import LPS, converted, described, save_arrays, write_array, write_mrd, write_stream, write_twix
from support.raw_pulseq import Played
from support.raw_scans import Phantom, stored_kspace

from msdwi.errors import InputError
from msdwi.numerics.fourier import to_image, to_kspace
from msdwi.pipeline import describe
from msdwi.pipeline.assemble import acquisition_facts
from msdwi.report.summary import summary
from msdwi.settings.config import ConvertSettings

PHANTOM = Multiband(handedness=-1, voxel_mm=(2.0, 2.0, 3.0), volumes=2)
THREE = replace(PHANTOM, slices=6, bands=3, caipi_shift=-3)
LABEL = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging><trajectory>"
PRODUCT = {"sSliceAcceleration.lMultiBandFactor": 2}
CMRR = {
    "tSequenceFileName": r'"%CustomerSeq%\cmrr_mbep2d_diff"',
    "sSliceAcceleration.lMultiBandFactor": 1,
    "alICEProgramPara": [0] * 11 + [2, 0, 0, 2],
}
CMRR_XA = CMRR | {"alICEProgramPara": [0] * 15, "sWipMemBlock.alFree[2]": 7, "sWipMemBlock.alFree[13]": 2}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.dat"


def labelled(xml):
    return xml.replace("<trajectory>", LABEL)


def single_band_lines(phantom, slices):
    return [line for line in Phantom.lines(phantom) if line.slice in slices]


def check(path, phantom, limit=1e-3, **settings):
    store = converted(path, **settings)
    assert group_error(store, phantom) < limit
    assert reference_error(store, phantom) < limit
    for scan in (store.scan, described(path, **settings).scan):
        assert scan.shape[2] == phantom.slices
        assert np.array_equal(scan.acquired.slice_groups, store.scan.acquired.slice_groups)
        assert np.allclose(scan.affine, phantom.affine, atol=1e-3)
        assert not scan.warnings
    return store


@pytest.mark.parametrize("write", [write_mrd, write_stream])
def test_a_labelled_ismrmrd_file(path, write):
    store = check(write(path, PHANTOM, PHANTOM.reference() + PHANTOM.lines(), edit=labelled), PHANTOM)
    facts = acquisition_facts(store)
    assert (facts["MultibandAccelerationFactor"], facts["InPlaneAcceleration"], facts["NumberShots"]) == (2, 1, 2)
    assert "4, multiband: 2 groups of 2" in summary(described(path), ConvertSettings())


@pytest.mark.parametrize("phantom", [PHANTOM, THREE, replace(PHANTOM, slices=2), replace(PHANTOM, caipi_shift=0)])
@pytest.mark.parametrize("band", [0, 1])
def test_with_no_label_the_data_tell(path, phantom, band):
    phantom = replace(phantom, stated_band=band)
    store = check(write_mrd(path, phantom, phantom.reference() + phantom.lines()), phantom)
    assert any("this is a multiband scan" in sentence for sentence in store.scan.assumptions)


@pytest.mark.parametrize("slices", [4, 6, 8])
@pytest.mark.parametrize("stated", ["centre", "band nearest the middle"])
def test_the_position_may_be_the_groups_centre_or_any_bands(path, slices, stated):
    """With an even number of groups, both give the same set of positions."""
    phantom = replace(PHANTOM, slices=slices, volumes=1)
    groups = slices // 2
    lines = phantom.lines()
    for line in lines:
        place = line.slice + (groups / 2 if stated == "centre" else groups * (line.slice < groups / 2))
        line.head = {"position": phantom.position(place) * LPS, "slice": 11 - 3 * line.slice}
    check(write_mrd(path, phantom, phantom.reference() + lines, edit=labelled), phantom)


def test_positions_that_fit_no_grouping_are_refused(path):
    lines = [replace(line, slice=2 * line.slice) for line in PHANTOM.lines()]
    with pytest.raises(InputError, match="positions are neither"):
        described(write_mrd(path, PHANTOM, PHANTOM.reference() + lines, edit=labelled))


def as_band_reference(lines):
    kinds = {"calibration": "band reference", "navigator": "band navigator"}
    return [replace(line, kind=kinds[line.kind]) for line in lines]


@pytest.mark.parametrize("changes", [PRODUCT, CMRR, CMRR_XA])
@pytest.mark.parametrize("flags", ["in-plane", "band", "both"])
def test_twix(path, changes, flags):
    phantom = replace(PHANTOM, stated_band=1)
    reference = {
        "in-plane": phantom.reference(),
        "band": as_band_reference(phantom.reference(epi=True, ghost=(-0.7, 0.2))),
        "both": as_band_reference(phantom.reference(phantom.rows[::2], epi=True, b0=1)) + phantom.reference(),
    }[flags]
    lines = [replace(line, ticks=400 + 20 * (line.slice % 2)) for line in phantom.lines()]
    store = check(write_twix(path, phantom, reference + lines, changes=changes), phantom)
    assert not any("multiband" in sentence for sentence in store.scan.assumptions)
    assert store.scan.slice_timing_s == (0, 0.05, 0, 0.05)


def test_another_sequences_parameters_are_not_cmrrs(path):
    phantom = Phantom(handedness=-1, voxel_mm=(2.0, 2.0, 3.0))
    write_twix(path, phantom, changes=CMRR | {"tSequenceFileName": '"ep2d_diff"'})
    assert described(path).scan.acquired.bands == 1


def test_a_long_scan_is_recognised_from_its_first_volumes(path, monkeypatch):
    monkeypatch.setattr(describe, "HEAD_READOUTS", 300)
    phantom = replace(PHANTOM, volumes=8)
    check(write_mrd(path, phantom, phantom.reference() + phantom.lines()), phantom)


def test_a_reference_that_lost_its_flag_in_conversion(path):
    phantom = replace(PHANTOM, volumes=3)
    reference = [replace(line, kind="image") for line in phantom.reference()]
    check(write_mrd(path, phantom, reference + phantom.lines()), phantom)


@pytest.mark.parametrize("phantom", [PHANTOM, THREE, replace(THREE, shots=1), replace(THREE, shots=3, caipi_shift=4)])
def test_ghosts_with_no_navigators_are_fitted_to_the_images_and_the_reference_apart(path, phantom):
    phantom = replace(phantom, navigators=False, nx=32, ny=32, coils=16)
    reference = phantom.reference(epi=True, ghost=(-0.7, 0.2))
    store = converted(write_mrd(path, phantom, reference + phantom.lines()))
    assert group_error(store, phantom) < 0.1  # a quarter of the ghost; calibration fits the rest, band by band
    assert reference_error(store, phantom) < 0.02


@pytest.mark.parametrize("step_rad", [-0.9, 0.9])
def test_a_phase_between_the_shots_of_an_epi_reference_does_not_pass_for_a_half_turn(path, step_rad):
    phantom = replace(PHANTOM, navigators=False, nx=32, ny=32, coils=16)
    reference = phantom.reference(range(8, 24, 2), epi=True) + [
        replace(line, data=line.data * np.exp(1j * step_rad)) for line in phantom.reference(range(9, 24, 2), epi=True)
    ]
    stored = converted(write_mrd(path, phantom, reference + phantom.lines())).optional("calibration", 0)[:, 8:24]
    expected = to_kspace(phantom.hybrid(0, 0, 0, 0), axes=(-1,))[:, 8:24]
    expected[:, 1::2] *= np.exp(1j * step_rad)
    assert np.linalg.norm(stored - expected) / np.linalg.norm(expected) < 1e-4


@pytest.mark.parametrize("phantom", [PHANTOM, THREE])
@pytest.mark.parametrize("flagged", ["navigators", "nothing"])
def test_unflagged_reversed_lines(path, phantom, flagged):
    phantom = replace(phantom, navigators=flagged == "navigators", nx=32, ny=32, coils=16)
    lines = [replace(line, reverse=line.reverse and line.kind == "navigator") for line in phantom.lines()]
    store = converted(write_mrd(path, phantom, phantom.reference() + lines, segment="unset"))
    assert group_error(store, phantom) < 0.06


@pytest.mark.parametrize("slices", [(0, 1), (2, 3), (1, 2), (0, 2)])
@pytest.mark.parametrize("referenced", [True, False])
def test_a_scan_that_merely_lacks_slices_stays_single_band(path, slices, referenced):
    lines = PHANTOM.reference() * referenced + single_band_lines(PHANTOM, slices)
    scan = described(write_mrd(path, PHANTOM, lines)).scan
    assert scan.acquired.slice_groups.tolist() == [[0], [1]]
    assert np.allclose(scan.affine[:3] @ [12, 12, 1, 1], PHANTOM.position(slices[1]), atol=1e-3)
    assert "announces 4 slices" in scan.warnings[0]


@pytest.mark.parametrize("phantom", [PHANTOM, THREE])
def test_with_no_label_and_no_reference_collapsed_slices_are_refused(path, monkeypatch, phantom):
    monkeypatch.setattr(describe, "HEAD_READOUTS", 200)
    phantom = replace(phantom, volumes=6)
    write_mrd(path, phantom)
    with pytest.raises(InputError, match=f"multiband scan of {phantom.bands} bands.*single-band reference scan"):
        described(path)
    assert described(path, bands=1).scan.shape[2] == 2


@pytest.mark.parametrize(
    ("reference", "fault"),
    [
        ([], "it has none"),
        ([line for line in PHANTOM.reference() if line.slice < 2], "it has one for 2"),
        (PHANTOM.reference(PHANTOM.rows[::2]), "in 4 of them it lacks the 8 adjacent lines"),
    ],
)
def test_an_unusable_reference_is_refused(path, reference, fault):
    with pytest.raises(InputError, match=f"reference scan of all 4 slices.*{fault}"):
        described(write_mrd(path, PHANTOM, reference + PHANTOM.lines(), edit=labelled))


def test_coils_that_see_the_bands_alike_leave_it_to_the_user(path):
    phantom = replace(PHANTOM, coils=1)
    write_mrd(path, phantom, phantom.reference() + phantom.lines())
    with pytest.raises(InputError, match=r"If it has that, set convert\.bands to 2"):
        described(path)
    assert described(path, bands=2).scan.shape[2] == 4


def test_the_setting_overrides_the_label(path):
    scan = described(write_mrd(path, THREE, THREE.reference() + THREE.lines(), edit=labelled), bands=3).scan
    assert scan.acquired.slice_groups.tolist() == [[0, 2, 4], [1, 3, 5]]
    assert scan.warnings == ("convert.bands is 3 but the file states 2; the setting is used.",)


def write_bands_array(folder, phantom, extra, data=None, **keys):
    slices = range(phantom.slices)
    maps = np.array([phantom.maps_of(index) for index in slices])
    hybrid = np.array([phantom.hybrid(0, 0, index, 0)[:, 4:20] for index in slices])
    reference = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid, -1), norm="ortho"), -1)
    if extra:
        save_arrays(folder / "extra.npy", "npy", extra=maps if extra == "maps" else reference)
        keys[extra] = {"file": "extra.npy", "axes": "slice coil y x" if extra == "maps" else "slice coil ky kx"}
    data = np.array([phantom.kspace(group) for group in range(len(phantom.groups))]) if data is None else data
    return write_array(folder, phantom, data=data, **keys)


@pytest.mark.parametrize("bands", [None, 3])
def test_an_array_with_a_reference(tmp_path, bands):
    times = [0, 0.1] * 3
    store = check(write_bands_array(tmp_path, THREE, "calibration", bands=bands, slice_timing_s=times), THREE)
    assert list(store.scan.slice_timing_s) == times


@pytest.mark.parametrize("bands", [None, 2])
def test_an_array_with_maps(tmp_path, bands):
    store = converted(write_bands_array(tmp_path, PHANTOM, "maps", bands=bands))
    assert group_error(store, PHANTOM) < 1e-3
    assert np.allclose(store.scan.affine, PHANTOM.affine, atol=1e-3)
    for index in range(4):
        assert np.allclose(store.optional("maps", index), PHANTOM.maps_of(index), atol=1e-5)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("phantom", [PHANTOM, THREE])
def test_the_polarity_of_an_arrays_shots_is_found_under_caipi(tmp_path, phantom, turned):
    phantom = replace(phantom, nx=32, coils=16)
    line = np.arange(len(phantom.rows))
    odd = (line // 2 % 2 == 1) ^ (turned & (line % 2 == 1))
    data = np.array([phantom.kspace(group) for group in range(2)]) * np.exp(np.where(odd, -0.4j, 0.4j))[:, None]
    assert group_error(converted(write_bands_array(tmp_path, phantom, "maps", data)), phantom) < 0.1


@pytest.mark.parametrize(
    ("extra", "keys", "cause"),
    [
        (None, {"bands": 2}, "`calibration` or `maps` for all 4 slices"),
        ("maps", {"bands": 3}, "maps of length 4 along slice, not 6"),
        ("maps", {"slice_timing_s": [0, 0, 1, 1]}, "differs between slices that are excited together"),
    ],
)
def test_arrays_that_are_refused(tmp_path, extra, keys, cause):
    with pytest.raises(InputError, match=cause):
        described(write_bands_array(tmp_path, PHANTOM, extra, **keys))


def test_a_pulseq_scan_whose_pulses_hide_their_bands_goes_by_its_labelled_reference(path, monkeypatch):
    monkeypatch.setattr("msdwi.io.raw.pulseq.blocks._band_frequencies", lambda *profile: np.zeros(1))
    phantom = replace(PHANTOM, first_row=0, voxel_mm=(8, 8, 4), shots=1, volumes=1)
    lines = Played(phantom, bands=2).lines(path.with_suffix(".seq"), sign=1)
    with pytest.raises(InputError, match="label its single-band reference scan REF"):
        described(write_mrd(path, phantom, lines))
    for line in lines[: 4 * 24]:
        line.kind = "calibration"
    assert described(write_mrd(path, phantom, lines)).scan.acquired.slice_groups.tolist() == [[0, 2], [1, 3]]


def test_a_pulseq_scan_with_no_labels(path):
    phantom = replace(PHANTOM, slices=8, first_row=0, voxel_mm=(8, 8, 4), shots=1)
    lines = Played(phantom, navigators=3, bands=2).lines(path.with_suffix(".seq"), sign=1)
    store = converted(write_mrd(path, phantom, lines))
    assert store.scan.acquired.slice_groups.tolist() == phantom.groups.tolist()
    assert np.allclose(store.scan.affine[:3, :3], phantom.affine[:3, :3], atol=1e-3)
    assert np.allclose(store.scan.affine[:3] @ [12, 12, 3.5, 1], phantom.position(1), atol=0.01)
    assert store.scan.volumes == 2
    assert not store.scan.warnings
    for group, (low, high) in enumerate(phantom.groups):
        alone = [phantom.maps_of(index) * phantom.image(0, index) for index in (low, high)]
        for found, truth in (
            (store.optional("calibration", high), alone[1]),
            (stored_kspace(store, group), alone[0] + np.roll(alone[1], 12, 1)),
        ):
            image = to_image(found)
            assert abs(np.vdot(image, truth)) > 0.999 * np.linalg.norm(image) * np.linalg.norm(truth)
