"""Pulseq scans: sequences written here with pypulseq, and three measured ones."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support.raw_bands import Multiband
from support.raw_files import converted, described, write_mrd, write_twix
from support.raw_pulseq import SYSTEM, Played, pp
from support.raw_scans import Phantom, stored_kspace

from msdwi.convert.converter import convert
from msdwi.errors import InputError
from msdwi.io.raw.readers import companions
from msdwi.numerics.fourier import to_image
from msdwi.settings.config import ConvertSettings

PHANTOM = Phantom(shots=3, first_row=0, handedness=-1, voxel_mm=(8, 9, 4))
INTERPRETER = {  # what its protocol says, whatever was played
    "tSequenceFileName": r'"%CustomerSeq%\pulseq"',
    "sKSpace.ucDimension": "0x4",
    "sKSpace.lBaseResolution": 256,
    "lRepetitions": 0,
}


def scanned(folder, played, kept=None):
    lines = played.lines(folder / "scan.seq", sign=-1)
    path = write_twix(folder / "scan.dat", played.phantom, lines[:kept], changes=INTERPRETER)
    path.with_suffix(".b").unlink()
    return path


def image_error(store, phantom, order):
    """`order` lists the phantom's slices as the output has them."""
    found = np.linalg.norm(
        to_image(np.array([[stored_kspace(store, k, v) for v in range(store.scan.volumes)] for k in range(2)])), axis=2
    )
    truth = np.array([[phantom.image(volume, k) for volume in range(phantom.volumes)] for k in order])
    return np.linalg.norm(found / np.linalg.norm(found) - truth / np.linalg.norm(truth))


@pytest.mark.parametrize(
    ("phantom", "options"),
    [
        ({}, {}),
        ({"order": "shot slice volume average"}, {"navigators": 3, "stated_use": False}),
        ({"shots": 2}, {"descending": True, "navigator_echo": True, "ramp_sampling": False}),
        ({"shots": 4}, {"half_steps": True, "read_along_y": True}),
        ({}, {"in_waveform": True}),
        ({}, {"in_waveform": True, "verse": True}),
    ],
)
def test_an_unlabelled_multi_shot_diffusion_scan(tmp_path, phantom, options):
    phantom = replace(PHANTOM, **phantom)
    path = scanned(tmp_path, Played(phantom, **options))
    store, description = converted(path), described(path)
    assert image_error(store, phantom, [1, 0]) < 4e-4  # the sequence's z runs against the slice direction
    assert store.scan.sampling.sum(1).tolist() == [24 // phantom.shots] * phantom.shots
    assert not description.scan.warnings

    axes = phantom.axes[:, [1, 0, 2] if options.get("read_along_y") else [0, 1, 2]]
    assert np.allclose(store.scan.affine[:3, :3], axes * phantom.voxel_mm, atol=1e-3)
    assert np.allclose(store.scan.affine[:3] @ [12, 12, 0.5, 1], phantom.position(1), atol=0.01)
    assert np.allclose(description.bvals, phantom.bvals, atol=8)  # the slice selection adds to the formula's
    assert np.allclose(description.gradients, phantom.gradients * [1, 1, -1] @ phantom.axes.T, atol=0.01)
    assert companions(path) == [tmp_path / "scan.seq"]


def test_another_consoles_file_follows_the_textbooks_signs_and_repeats_are_volumes(tmp_path):
    phantom = replace(PHANTOM, averages=2, first_row=6, order="average volume slice shot")
    path = write_mrd(tmp_path / "scan.h5", phantom, Played(phantom).lines(tmp_path / "scan.seq", sign=1))
    description = described(path)
    assert np.allclose(description.bvals, np.tile(phantom.bvals, 2), atol=8)
    assert np.allclose(description.gradients[3:], phantom.gradients @ phantom.axes.T, atol=0.01)
    assert description.scan.sampling.any(0).tolist() == [False] * 6 + [True] * 18
    assert description.scan.echo_spacing_ms == pytest.approx(0.68)


UP, DOWN = np.arange(4, 24), np.arange(20)[::-1]


@pytest.mark.parametrize("trains", [(UP, DOWN), (np.arange(16), np.arange(8, 24))])
def test_shots_that_share_rows_are_one_image_and_their_repeats_are_volumes(tmp_path, trains):
    phantom = replace(PHANTOM, shots=2, slices=1, volumes=2, averages=2)
    path = write_mrd(tmp_path / "scan.h5", phantom, Played(phantom, trains=trains).lines(tmp_path / "scan.seq", 1))
    description = described(path)
    assert np.allclose(description.bvals, np.repeat(phantom.bvals, 2), atol=8)
    assert {pattern.ky for pattern in description.scan.acquired.usual} == set(map(tuple, trains))


def test_the_number_of_shots_keeps_opposite_trains_apart(tmp_path):
    phantom = replace(PHANTOM, shots=2, slices=1, volumes=1)
    path = write_mrd(tmp_path / "scan.h5", phantom, Played(phantom, trains=(UP, DOWN)).lines(tmp_path / "scan.seq", 1))
    assert (described(path).scan.volumes, described(path, shots=1).scan.volumes) == (1, 2)


@pytest.mark.parametrize(("first_row", "last_row"), [(0, 23), (6, 23), (0, 17)])
def test_a_reversed_b0_volume_changes_neither_the_grid_nor_the_direction(tmp_path, first_row, last_row):
    phantom = replace(PHANTOM, shots=2, slices=1, first_row=first_row, last_row=last_row)
    lines = Played(phantom, reversed_volumes=(0,)).lines(tmp_path / "scan.seq", 1)
    description = described(write_mrd(tmp_path / "scan.h5", phantom, lines))
    assert (description.scan.shape, description.scan.volumes) == ((24, 24, 1), 3)
    assert description.scan.sampling.any(0).nonzero()[0].tolist() == phantom.rows.tolist()
    assert description.encoding["PhaseEncodingDirection"] == "j"
    assert description.encoding["ReversedVolumes"] == [0]


@pytest.mark.parametrize("options", [{"stated_use": False}, {"in_waveform": True, "verse": True}])
def test_two_band_pulses_of_unstated_use_or_under_a_changing_gradient(tmp_path, options):
    phantom = Multiband(volumes=1, first_row=0, voxel_mm=(8, 8, 4))
    lines = Played(phantom, bands=2, **options).lines(tmp_path / "scan.seq", 1)
    scan = described(write_mrd(tmp_path / "scan.h5", phantom, lines)).scan
    assert scan.acquired.slice_groups.tolist() == [[0, 2], [1, 3]]
    assert np.linalg.norm(scan.affine[:3, 2]) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    ("stated", "ramps", "warning"),
    [
        ("0.216 0.192 0.004", True, None),  # x, y and z, with the readout along y
        ("0.192 0.216 0.004", True, None),  # read, phase and slice
        ("0.192 0.192 0.004", False, "does not fit"),  # the lines are closer than that
        ("0.216 0.5 0.004", False, "does not fit"),  # and the samples further apart
    ],
)
def test_the_trajectory_decides_the_field_of_view(tmp_path, stated, ramps, warning):
    path = scanned(tmp_path, Played(replace(PHANTOM, volumes=1, slices=1), read_along_y=True, ramp_sampling=ramps))
    sequence = path.with_suffix(".seq")
    sequence.write_text(re.sub("FOV .*", f"FOV {stated}", sequence.read_text()))
    scan = described(path).scan
    assert np.allclose(np.linalg.norm(scan.affine[:3, :2], axis=0), [8, 9], atol=0.01)
    assert scan.shape[:2] == (48 if "0.5" in stated else 24, 24)
    assert [warning in sentence for sentence in scan.warnings] == [True] * bool(warning)


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    return scanned(tmp_path_factory.mktemp("played"), Played(PHANTOM))


def copied(sequence, folder, edit):
    (folder / "scan.dat").write_bytes(sequence.read_bytes())
    (folder / "scan.seq").write_bytes(edit(sequence.with_suffix(".seq").read_text()))
    return folder / "scan.dat"


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", " \r\n").encode("utf-16"),
        lambda text: text.replace("FOV 0.192 0.216 0.004", "FOV\t192 216 4").encode(),
    ],
)
def test_a_sequence_as_people_save_it(tmp_path, sequence, edit):
    assert np.allclose(described(copied(sequence, tmp_path, edit)).scan.affine, described(sequence).scan.affine)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: b"Dear colleague", r"scan\.seq: is not a Pulseq sequence"),
        (lambda text: text[: len(text) // 4].encode(), r"scan\.seq: is damaged"),
    ],
)
def test_a_sequence_that_cannot_be_read(tmp_path, sequence, edit, cause):
    with pytest.raises(InputError, match=cause):
        described(copied(sequence, tmp_path, edit))


def with_extension(text, table, block="1"):
    """The sequence with the first entry of an extension's `table` on one block."""
    head, blocks = text.split("[BLOCKS]")
    blocks = re.sub(rf"^( *{block} .*)0$", r"\g<1>1", blocks, count=1, flags=re.M)
    return f"{head}[BLOCKS]{blocks}".replace("[SHAPES]", f"[EXTENSIONS]\n1 7 1 0\n\n{table}\n\n[SHAPES]").encode()


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("extension LABELSET 7\n1 1 OFF", None),
        ("extension RF_SHIMS 7\n1 2 1 0 1 1.5708", None),
        ("extension DELAYS 7\n1 0 -1.2e+06 0.5 TR", None),
        ("extension LABELSET 7\n1 0 NOROT", None),
        *[(f"extension LABELSET 7\n1 1 {label}", label) for label in ("NOROT", "NOPOS", "NOSCL")],
    ],
)
def test_extensions_are_ignored_unless_they_change_the_geometry(tmp_path, sequence, table, warning):
    scan = described(copied(sequence, tmp_path, lambda text: with_extension(text, table))).scan
    assert scan.acquired.patterns == described(sequence).scan.acquired.patterns
    assert [warning in sentence for sentence in scan.warnings] == [True] * bool(warning)


def test_rotations_are_refused_by_name(tmp_path, sequence):
    with pytest.raises(InputError, match="uses the extension ROTATIONS"):
        described(copied(sequence, tmp_path, lambda text: with_extension(text, "extension ROTATIONS 7\n1 0 0 0 1")))


def rewritten(sequence, folder, change):
    """`change` alters a block in place, and may return labels for it."""
    old, new = pp.Sequence(SYSTEM, use_block_cache=False), pp.Sequence(SYSTEM)
    old.read(str(sequence.with_suffix(".seq")))
    for number in old.block_events:
        block = old.get_block(number)
        if labels := change(number, block):
            new.add_block(*labels, pp.make_delay(1e-5))
        new.add_block(block)
    new.set_definition("FOV", old.definitions["FOV"])
    path = copied(sequence, folder, str.encode)
    new.write(str(path.with_suffix(".seq")), check_timing=False)
    return path


def test_a_label_that_ends_before_the_excitation_is_harmless(tmp_path, sequence):
    def around_the_dummy(number, block):
        return [pp.make_label(name, "SET", int(number == 1)) for name in ("NOROT", "NOPOS") if number <= 2]

    assert not described(rewritten(sequence, tmp_path, around_the_dummy)).scan.warnings


@pytest.mark.parametrize("name", ["freq_offset", "phase_offset"])
def test_a_field_of_view_that_the_receiver_shifts(tmp_path, sequence, name):
    def shift(number, block):
        if block.adc:
            setattr(block.adc, name, number % 6)

    (warning,) = described(rewritten(sequence, tmp_path, shift)).scan.warnings
    assert "shifts the field of view" in warning


def test_a_missing_or_wrong_sequence(tmp_path, sequence):
    path = copied(sequence, tmp_path, str.encode)
    Played(replace(PHANTOM, volumes=1)).lines(tmp_path / "scan.seq", -1)
    with pytest.raises(InputError, match=r"has 144 readouts, but scan\.seq plays 48"):
        described(path)
    path.with_suffix(".seq").unlink()
    with pytest.raises(InputError, match=r"is a Pulseq scan.*beside the data as scan\.seq"):
        described(path)


def test_a_scan_that_went_through_the_siemens_converter(tmp_path):
    read, phase, _ = -PHANTOM.axes.T * [-1, -1, 1]
    lines = Played(PHANTOM).lines(tmp_path / "scan.seq", sign=-1)
    lines = [replace(line, head={"read_dir": read, "phase_dir": phase}) for line in lines]
    path = write_mrd(
        tmp_path / "scan.h5",
        PHANTOM,
        lines,
        edit=lambda xml: xml.replace(">none<", ">SIEMENS<").replace("<z>1<", "<z>2<"),
    )
    store = converted(path)
    assert image_error(store, PHANTOM, [1, 0]) < 4e-4
    assert np.allclose(store.scan.affine[:3, :3], PHANTOM.affine[:3, :3], atol=1e-3)
    path.with_suffix(".seq").unlink()
    with pytest.raises(InputError, match="is a Pulseq scan"):
        described(path)


def test_an_aborted_scan(tmp_path):
    path = scanned(tmp_path, Played(PHANTOM), kept=110)
    with pytest.raises(InputError, match=r"convert\.salvage"):
        described(path)
    assert described(path, salvage=True).scan.volumes == 2


def test_slice_encoding_is_refused(tmp_path):
    with pytest.raises(InputError, match="encodes kz, so it is 3-D"):
        described(scanned(tmp_path, Played(replace(PHANTOM, volumes=1), kz_blips=True)))


@pytest.mark.parametrize(("name", "size"), [("ramp_up", 96), ("ramp_down", 96), ("four_coil", 128)])
def test_measured_scans_are_free_of_ghosts(shared_data, tmp_path, name, size):
    store = convert(shared_data / "pulseq" / f"{name}.dat", tmp_path / "kspace", ConvertSettings())
    image = np.linalg.norm(to_image(stored_kspace(store, 0)), axis=0)
    radius = np.hypot(*(np.indices(image.shape) / size - 0.5))
    assert image.shape == (size, size)
    assert image[radius > 0.44].mean() < 0.05 * image[radius < 0.25].mean()
