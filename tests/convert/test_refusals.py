"""Bad raw data are refused by name, and an aborted scan can be salvaged."""

import gzip
import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.raw_files import converted, described, write_mrd, write_stream, write_twix
from support.raw_scans import Phantom, error

from msdwi.errors import InputError
from msdwi.io.raw.formats import identify
from msdwi.io.raw.readers import companions
from msdwi.pipeline import describe
from msdwi.recon.reconstruct import MOST_SHOTS

PHANTOM = Phantom(slices=3, volumes=4, handedness=-1, voxel_mm=(2, 2, 3))
VOLUME = 3 * 2 * 13  # readouts


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.raw"


def refused(path, cause, **settings):
    for action in (described, converted):
        with pytest.raises(InputError, match=cause) as caught:
            action(path, **settings)
        assert caught.value.source == path
    assert not path.with_name("kspace").exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"Dear colleague,\n" * 50, "is not ISMRMRD, Siemens twix"),
        (bytes(20000), "is not ISMRMRD"),
        (struct.pack("<f", 26.002) + bytes(5000), "GE P-file, which msdwi does not read.*array"),
        (bytes(128) + b"DICM" + bytes(500), "DICOM"),
        (gzip.compress(bytes(5000)), "unpack it"),
        (b"yardl\1\0\0\0" + bytes(500), "MRD version 2"),
        (bytes(257) + b"ustar".ljust(255) + b"\x89HDF\r\n\x1a\n", "unpack it"),
        (b"# Pulseq sequence file\n", "name the raw file"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=range(11),
)
def test_foreign_files(path, content, cause):
    if content is not None:
        path.write_bytes(content)
    refused(path, cause)
    assert companions(path) == []


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["Acquisition/ScanData_0", "Header.xml", "DownloadData.xml"], "ScanArchive.*array"), (["x"], "not ISMRMRD")],
)
def test_other_hdf5_files(path, names, cause):
    with h5py.File(path, "w") as file:
        for name in names:
            file[name] = np.zeros(4, np.uint8)
    refused(path, cause)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["raw_001.data", "raw_001.list"], "Philips raw data.*array"),
        (["scan.RAW", "scan.LAB"], "Philips raw data.*array"),
        (["scan.PAR", "scan.REC"], "Philips PAR/REC.*NIfTI"),
    ],
)
def test_philips_files(tmp_path, names, cause):
    for name in names:
        (tmp_path / name).write_bytes(struct.pack("<f", 24) * 500)  # samples may look like a P-file's revision
    for name in names:
        refused(tmp_path / name, cause)


def test_the_philips_converters_files(path):
    blank = dict.fromkeys(("read_dir", "phase_dir", "slice_dir"), 0)
    lines = [replace(line, reverse=False, head=blank) for line in PHANTOM.lines() if line.kind == "image"]
    write_mrd(path, replace(PHANTOM, epi=False), lines, edit=lambda xml: xml.replace(">none<", ">Philips<", 1))
    refused(path, "philips_to_ismrmrd.*array")


def test_formats_are_recognised_whatever_the_suffix(tmp_path):
    assert identify(write_mrd(tmp_path / "a.dat", PHANTOM)) == "ismrmrd"
    assert identify(write_twix(tmp_path / "b.h5", PHANTOM)) == "twix"


MULTIBAND = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (">epi<", ">spiral<", r"non-Cartesian \(spiral\)"),
        ("<trajectory>", MULTIBAND + "<trajectory>", "multiband"),
        ("<z>1<", "<z>8<", "3-D"),
        ("<y>24<", "<y>2400<", "limit is 1024"),
        ("<x>24<", "<x>many<", "no usable number"),
        ("</encoding>", "", "cannot be parsed"),
        ("<center>12", "<center>30", "convert.centre_line"),
    ],
)
def test_ismrmrd_headers(path, old, new, cause):
    refused(write_mrd(path, PHANTOM, edit=lambda xml: xml.replace(old, new)), cause)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("sKSpace.ucDimension", "0x4", "3-D"),
        ("sKSpace.ucTrajectory", "0x2", r"non-Cartesian \(radial\)"),
        ("sSliceAcceleration.lMultiBandFactor", 3, "multiband"),
        ("sKSpace.lBaseResolution", 0, "lBaseResolution"),
    ],
)
def test_twix_protocols(path, name, value, cause):
    refused(write_twix(path, PHANTOM, changes={name: value}), cause)


@pytest.mark.parametrize("write", [write_mrd, write_twix])
def test_more_shots_than_the_solver_takes_are_refused_before_conversion(path, write):
    refused(write(path, Phantom(ny=72, shots=17)), f"has 17 shots; the limit is {MOST_SHOTS}")


def with_sample(lines, number, value):
    lines[number].data[1, 7] = value
    return lines


FAULTS = {
    "1 duplicate readouts, the first at line 10 of slice 0, volume 1": lambda ls: [*ls, ls[VOLUME + 32]],
    "missing 1 readouts, the first at line 10 of slice 0, volume 1": lambda ls: ls[: VOLUME + 32] + ls[VOLUME + 33 :],
    "missing 1 readouts, the first at line 4 of slice 1, volume 0": lambda ls: ls[4:],
    "missing 60 readouts.*volume 2": lambda ls: [line for line in ls if line.volume != 2],
    "no image has line 10": lambda ls: [line for line in ls if line.row != 10],
    "ends after 3 of the 4 volumes": lambda ls: ls[: 3 * VOLUME],
    "non-finite.*readout 110": lambda ls: with_sample(ls, 110, np.nan),
    "non-finite.*readout 111": lambda ls: with_sample(ls, 111, np.inf),
    "nothing to calibrate": lambda ls: [line for line in ls if line.shot == 0],
    "differ in coil count": lambda ls: [*ls[:-1], replace(ls[-1], data=ls[-1].data[:2])],
    "start at repetition 1": lambda ls: ls[VOLUME:],
    "holds no image lines": lambda ls: ls[:3],
}


@pytest.mark.parametrize("write", [write_mrd, write_twix])
@pytest.mark.parametrize("cause", FAULTS)
def test_faulty_readouts(path, write, cause):
    refused(write(path, PHANTOM, FAULTS[cause](PHANTOM.lines())), cause)


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        (lambda line: {"kspace_encode_step_2": line.shot}, "3-D"),
        (lambda line: {"position": [0, 0, line.slice**2]}, "not one evenly spaced stack"),
        (lambda line: {"position": [0, np.nan, 0]}, "not finite"),
        (lambda line: {"read_dir": [1, 0, 0]}, "not orthogonal"),
        (lambda line: {"read_dir": [1, 0, 0]} if line.slice else {}, "different orientations"),
        (lambda line: {"repetition": line.volume // 2, "contrast": line.volume % 2}, "counters repetition, contrast"),
        (lambda line: {"number_of_samples": 40}, "does not hold the samples"),
        (lambda line: {"traj": np.c_[np.arange(48), np.arange(48)], "trajectory_dimensions": 2}, "non-Cartesian"),
    ],
)
def test_faulty_readout_headers(path, head, cause):
    refused(write_mrd(path, PHANTOM, [replace(line, head=head(line)) for line in PHANTOM.lines()]), cause)


def test_shots_that_differ_between_slices(path):
    other = [line for line in replace(PHANTOM, shots=4).lines() if line.slice]
    refused(write_mrd(path, PHANTOM, [line for line in PHANTOM.lines() if not line.slice] + other), "differently")


def test_navigators_cannot_be_demanded_of_a_scan_without_them(path):
    refused(write_mrd(path, replace(PHANTOM, navigators=False)), "no ghost navigators", ghost_correction="navigators")


@pytest.mark.parametrize("write", [write_mrd, write_stream, write_twix])
def test_a_readout_missing_late_in_a_long_scan_is_found_by_inspection(path, monkeypatch, write):
    monkeypatch.setattr(describe, "HEAD_READOUTS", 4 * VOLUME)
    phantom = replace(PHANTOM, volumes=6, coils=16)
    lines = phantom.lines()
    assert described(write(path, phantom, lines)).scan.volumes == 6
    del lines[-5]
    refused(write(path, phantom, lines), "missing 1 readouts")


@pytest.mark.parametrize("write", [write_mrd, write_twix])
@pytest.mark.parametrize("kept", [2 * VOLUME, 2 * VOLUME + 40, VOLUME + 13, 4 * VOLUME - 1])
def test_an_aborted_scan_is_salvaged_to_its_last_whole_volume(path, write, kept):
    refused(write(path, PHANTOM, PHANTOM.lines()[:kept]), "convert.salvage")
    store, description = converted(path, salvage=True), described(path, salvage=True)
    assert store.scan.volumes == len(description.bvals) == kept // VOLUME
    assert error(store, PHANTOM) < 1e-4
    assert f"{kept // VOLUME} of its 4 volumes" in store.scan.warnings[0]


def write_as_acquired(path, phantom):
    """Record by record, as the ISMRMRD library does, so that the file's start holds the scan's start."""
    with h5py.File(write_mrd(path.with_name("whole"), phantom)) as whole, h5py.File(path, "w") as file:
        file["dataset/xml"] = whole["dataset/xml"][:]
        data = file.create_dataset("dataset/data", (0,), whole["dataset/data"].dtype, maxshape=(None,), chunks=(1,))
        for record in whole["dataset/data"][:]:
            data.resize(len(data) + 1, 0)
            data[-1] = record
            file.flush()
    return path


@pytest.mark.parametrize("write", [write_as_acquired, write_stream, write_twix])
def test_a_truncated_file_is_refused_or_salvaged(path, write):
    content = write(path, PHANTOM).read_bytes()
    path.write_bytes(content[: len(content) * 9 // 10])
    refused(path, "is truncated.*convert.salvage")
    store = converted(path, salvage=True)
    assert store.scan.volumes == 3
    assert error(store, PHANTOM) < 1e-4
