"""Write a release's files with that release of msdwi: see README.md. It does not run with any other version."""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tarfile
from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np

import msdwi
from msdwi.cli.main import _parser
from msdwi.cli.run import workflow_root
from msdwi.simulate import protocol, rawfile
from msdwi.simulate.images import simulate_series

VERSION = msdwi.__version__
HERE = Path(__file__).resolve().parent / VERSION
STUDY = Path(f"/tmp/msdwi-{VERSION}/study")  # the tests put their own folder in its place
Protocol = protocol.Protocol if VERSION == "0.1.0" else protocol.SimulatedProtocol
SCAN = Protocol(matrix=(20, 20), slices=2, slice_mm=10.0, directions=6, shots=2, coils=4, partial_fourier=0.8)
SHEET = """\
subject\tsession\tinput\tbval\tbvec\tsingle_shot\tsingle_shot_bval\tsingle_shot_bvec\tnotes
01\t\tscan.h5\t\t\tsingle.nii.gz\tsingle.bval\tsingle.bvec\tconverted from recipes
02\ta\tarray.npy\ttable.bval\ttable.bvec\t\t\t\tconverted in one pass
"""
LATER_SHEET = """\
subject\tsession\tinput\treversed\tsingle_shot\tsingle_shot_bval\tsingle_shot_bvec\tconvert.virtual_coils\tnotes
01\t\tscan.h5\treversed.h5\tsingle.nii.gz\tsingle.bval\tsingle.bvec\t\ta 2-D ghost and a field
02\ta\tbands.h5\t\t\t\t\t6\ttwo bands
"""
SIDECAR = """\
format_version: 1
axes: [volume, coil, ky, kx]
matrix: [20, 20]
shots: 2
centre_line: 6
alternate_lines_negated: false
voxel_mm: [10.5, 10.5, 10]
orientation: LAS
echo_spacing_ms: 0.8
echo_time_ms: 62
repetition_time_ms: 4000
field_strength_t: 3
"""


def command(*words):
    subprocess.run([sys.executable, "-m", "msdwi", *words], cwd=STUDY, check=True)


def configure(**settings):
    """Spell out every setting of the config, and change these."""
    text = re.sub(r"^( *)# ", r"\1", (STUDY / "config.yaml").read_text(), flags=re.MULTILINE)
    for key, value in settings.items():
        text = re.sub(rf"^( *{key}):.*$", rf"\1: {value}", text, flags=re.MULTILINE)
    (STUDY / "config.yaml").write_text(text)


def write_raw_file(scan, name):
    """With whole numbers for samples, which pack well."""
    rawfile.NOISE_LINES = 16
    truth = rawfile.write_scan(scan, STUDY / name)
    shutil.rmtree(STUDY / "truth")
    with h5py.File(STUDY / name) as file:
        header = file["dataset/xml"][0]
        records = file["dataset/data"][:]
    for record in records:
        record["data"] = np.rint(record["data"] * np.float32(2 / truth.noise_std))
    with h5py.File(STUDY / name, "w") as file:
        file.create_dataset("dataset/xml", data=[header], dtype=h5py.string_dtype("ascii"))
        file.create_dataset("dataset/data", data=records, maxshape=(None,))


def start_study():
    STUDY.mkdir(parents=True)
    command("init", ".")
    shutil.copy(STUDY / "config.yaml", STUDY / "init.yaml")
    single_shot = replace(SCAN, matrix=(16, 16), slices=3, shots=1)
    simulate_series(single_shot, 1)[0].save(STUDY / "single.nii.gz", {"PhaseEncodingDirection": "j"})


def run_first_study():
    from msdwi.raw.store import Store

    write_raw_file(SCAN, "scan.h5")
    (STUDY / "scans.tsv").write_text("".join(SHEET.splitlines(keepends=True)[:2]))
    configure(virtual_coils=3, one_pass="never")
    command("run", "--config", "config.yaml", "--cores", "1")

    lines = Store.open(STUDY / "results/work/sub-01/sub-01/kspace").lines(0)[:, 0]
    np.save(STUDY / "array.npy", np.rint(2 * lines))
    (STUDY / "array.yaml").write_text(SIDECAR)
    for suffix in ("bval", "bvec"):
        shutil.copy(STUDY / f"single.{suffix}", STUDY / f"table.{suffix}")
    (STUDY / "scans.tsv").write_text(SHEET)
    command("run", "--config", "config.yaml", "--cores", "1")


def run_second_study():
    scan = replace(SCAN, off_resonance_hz=60.0, ghost_2d_rad=0.3)
    write_raw_file(scan, "scan.h5")
    write_raw_file(scan.reversed_twin(), "reversed.h5")
    write_raw_file(replace(SCAN, bands=2, coils=6, slice_mm=30.0, directions=1), "bands.h5")
    (STUDY / "scans.tsv").write_text(LATER_SHEET)
    configure(virtual_coils=3, gibbs="true")
    command("run", "--config", "config.yaml", "--cores", "1")


def pack():
    """Reports and pictures keep only their names, and no file keeps the place where msdwi was installed."""
    results = STUDY / "results"
    shutil.rmtree(results / ".snakemake/log", ignore_errors=True)
    for path in [*results.glob("*.html"), *results.glob("*.png")]:
        path.write_bytes(b"")
    for path in results.glob(".snakemake/metadata/*"):
        path.write_text(path.read_text().replace(sys.executable, "python").replace(str(workflow_root()), "msdwi"))

    def anonymous(member):
        """In the past on any clock, and in the same order."""
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=member.mtime - 3e8, deep=False)

    with tarfile.open(HERE / "study.tar.xz", "w:xz", preset=9) as archive:
        archive.add(STUDY, "study", filter=anonymous)
    shutil.rmtree(STUDY.parent)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [str(parameter.replace(annotation=parameter.empty)) + f" ({parameter.kind.name})" for parameter in found]


def array_keys():
    if VERSION == "0.1.0":
        from msdwi.raw.array_sidecar import EXTRA_AXES, VALUES

        return ["variable", "axes", *VALUES, *EXTRA_AXES]
    from msdwi.raw.arrays.sidecar import SidecarKeys

    return [entry.name for entry in fields(SidecarKeys)]


def write_interface():
    commands = _parser()._subparsers._group_actions[0].choices
    schema = json.loads((workflow_root() / "workflow/schemas/config.schema.json").read_text())
    sections = {name: entry["properties"] for name, entry in schema["properties"].items() if "properties" in entry}
    interface = {
        "flags": {name: sorted(commands[name]._option_string_actions) for name in ("run", "inspect", "init")},
        "targets": ["all", "reconstruct", "preprocess", "figures", "clean"],
        "profiles": sorted(path.name for path in (workflow_root() / "workflow/profiles").iterdir()),
        "values": {  # of a setting: each of its choices, and the ends of its range
            f"{section}.{key}": values
            for section, settings in sections.items()
            for key, entry in settings.items()
            if (values := entry.get("enum") or [entry[end] for end in ("minimum", "maximum") if end in entry])
        },
        "array_keys": array_keys(),
        "names": msdwi.__all__,
        "parameters": {name: parameters(getattr(msdwi, name)) for name in ("reconstruct", "estimate_maps")},
        "reconstruction_fields": [entry.name for entry in fields(msdwi.Reconstruction)],
    }
    (HERE / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    run_study = {"0.1.0": run_first_study, "0.2.0": run_second_study}[VERSION]
    start_study()
    run_study()
    pack()
    write_interface()
