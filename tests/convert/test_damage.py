"""Whatever is done to a file, it is either converted to finite k-space or refused with an `InputError`.

Each test also counts its outcomes, since much of the damage is harmless: refusing everything would fail.
"""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import fields, replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support.raw_files import converted, described, write_array, write_mrd, write_stream, write_table, write_twix
from support.raw_scans import Line, Phantom, complex_noise

from msdwi.errors import InputError
from msdwi.io.raw.arrays.sidecar import KSPACE_AXES, SidecarKeys
from msdwi.io.raw.readers import companions
from msdwi.report.summary import summary
from msdwi.settings.config import ConvertSettings

seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None, phases=[Phase.generate])
PHANTOM = Phantom(nx=16, ny=16, first_row=2, volumes=2, coils=2, ramp=True, handedness=-1, voxel_mm=(2, 2, 3))
LINES = [Line(complex_noise((2, 32), np.random.default_rng(0)), "noise"), *PHANTOM.calibration(range(4, 12))]
LINES += PHANTOM.lines()


def outcome(path, **options):
    companions(path)
    accepted = False
    with suppress(InputError):
        summary(described(path, **options), ConvertSettings())
        accepted = path.suffix == ".nii"
    with suppress(InputError):
        assert np.isfinite(converted(path, **options).echoes(0)).all()
        accepted = True
    return "accepted" if accepted else "refused"


def count_outcomes(attempt, **strategies):
    counts = Counter()

    @seeded
    @given(st.fixed_dictionaries(strategies))
    def run(values):
        counts[attempt(**values)] += 1

    run()
    return counts


@pytest.mark.slow
def test_any_value_in_an_ismrmrd_header(tmp_path):
    def attempt(place, text):
        def edit(xml):
            values = list(re.finditer(r"(?<=>)[^<]+(?=<)", xml))
            start, stop = values[place % len(values)].span()
            return xml[:start] + text + xml[stop:]

        return outcome(write_mrd(tmp_path / "scan.h5", PHANTOM, LINES, edit=edit))

    texts = st.sampled_from(["", "0", "-1", "1", "7", "0.001", "1e9", "nan", "1e400", "text", "100000"])
    counts = count_outcomes(attempt, place=st.integers(0, 1000), text=texts)
    assert min(counts["accepted"], counts["refused"]) >= 4


@pytest.mark.slow
def test_any_value_in_readout_headers(tmp_path):
    def attempt(name, value, chosen, salvage):
        lines = list(LINES)
        lines[chosen] = [replace(line, head={name: value}) for line in lines[chosen]]
        return outcome(write_mrd(tmp_path / "scan.h5", PHANTOM, lines), salvage=salvage)

    names = [
        *("center_sample", "discard_pre", "discard_post", "encoding_space_ref", "trajectory_dimensions", "flags"),
        *("kspace_encode_step_1", "slice", "average", "repetition", "set", "segment", "position", "sample_time_us"),
    ]
    counts = count_outcomes(
        attempt,
        name=st.sampled_from(names),
        value=st.sampled_from([0, 1, 2, 15, 31, 500, 65535]),
        chosen=st.slices(len(LINES)),
        salvage=st.booleans(),
    )
    assert min(counts["accepted"], counts["refused"]) >= 4


def write_nifti(folder):
    write_table(folder / "scan", PHANTOM)
    nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 2), np.float32), PHANTOM.affine), folder / "scan.nii")
    return folder / "scan.nii"


WRITERS = {
    "twix": lambda folder: write_twix(folder / "scan.dat", PHANTOM, LINES),
    "twix-vb": lambda folder: write_twix(folder / "scan.dat", PHANTOM, LINES, vb=True),
    "stream": lambda folder: write_stream(folder / "scan.mrd", PHANTOM, LINES),
    "mat5": lambda folder: write_array(folder, PHANTOM, "mat5"),
    "npy": lambda folder: write_array(folder, PHANTOM),
    "npz": lambda folder: write_array(folder, PHANTOM, "npz"),
    "hdr": lambda folder: write_array(folder, PHANTOM, "cfl").with_suffix(".hdr"),
    "nifti": write_nifti,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_changed_and_missing_bytes(tmp_path, kind):
    path, rng = WRITERS[kind](tmp_path), np.random.default_rng(0)
    content = path.read_bytes()
    assert outcome(path) == "accepted"
    counts = Counter()
    for _ in range(30):
        damaged = np.frombuffer(content, np.uint8).copy()
        reach = min(rng.choice([40, 400, 2000, 13_000, len(content)]), len(content))
        places = rng.integers(max(reach - 3000, 0), reach, rng.integers(1, 6))
        damaged[places] = rng.choice([0, 1, 48, 57, 127, 255], len(places))
        path.write_bytes(damaged[: rng.integers(len(content)) if rng.random() < 0.2 else None])
        counts[outcome(path, salvage=bool(rng.integers(2)))] += 1
    assert counts["refused"]
    assert counts["accepted"] or kind in ("mat5", "hdr")  # a checksum covers the one, and the other is all header


scalars = st.sampled_from([None, True, 0, 1, 2, 3, 16, -1, 0.5, 30_000, 1e30, "", "LPS", "scan.npy", *KSPACE_AXES])
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.sampled_from(["file", "variable", "axes"]), inner),
    max_leaves=10,
)


def test_any_value_in_a_sidecar(tmp_path):
    path = write_array(tmp_path, PHANTOM)
    sidecar = path.with_suffix(".json")
    sound = json.loads(sidecar.read_text())

    def attempt(changes):
        sidecar.write_text(json.dumps(sound | changes))
        return outcome(path)

    keys = st.sampled_from([key.name for key in fields(SidecarKeys)])
    counts = count_outcomes(attempt, changes=st.dictionaries(keys, values, max_size=2))
    assert min(counts["accepted"], counts["refused"]) >= 1
