"""Running the workflow as a user does, and comparing results folders. As a script: runs.py FOLDER FOLDER..."""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

ROOT = Path(__file__).resolve().parents[2]
MSDWI = Path(sys.executable).with_name("msdwi")
SNAKEMAKE = Path(sys.executable).with_name("snakemake")


def call(*words, cwd=None, status=0, **more):
    """The command's output, once it has ended with `status` and shown no traceback."""
    words = list(map(str, words))
    done = subprocess.run(words, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **more)
    assert done.returncode == status, done.stdout[-6000:]
    assert "Traceback" not in done.stdout, done.stdout[-6000:]
    return done.stdout


def times(results):
    """When each file was written, by its path in the folder."""
    files = (path for path in results.rglob("*") if path.is_file() and ".snakemake" not in path.parts)
    return {str(path.relative_to(results)): path.stat().st_mtime_ns for path in files}


def stages_run(results, before):
    """The (scan, stage) of each job that has written its log since `before = times(results)`."""
    logs = [Path(name) for name, time in times(results).items() if name.endswith(".log") and before.get(name) != time]
    named = [
        (log.parent.name, log.stem) if log.parent.name != "logs" else log.stem.rpartition("_")[::2] for log in logs
    ]
    return {(scan, stage.rstrip("-0123456789")) for scan, stage in named}


def assert_same_results(first, second):
    """Every image and table is equal to the last bit. Returns how many were compared."""
    names = [
        sorted(path.relative_to(folder) for path in folder.glob("sub-*/**/*.*") if path.suffix != ".json")
        for folder in (first, second)
    ]
    assert names[0]
    assert names[0] == names[1]
    for name in names[0]:
        if name.suffix == ".gz":
            a, b = nib.load(first / name), nib.load(second / name)
            np.testing.assert_array_equal(a.affine, b.affine, str(name))
            np.testing.assert_array_equal(a.dataobj, b.dataobj, str(name))
        else:
            assert (first / name).read_bytes() == (second / name).read_bytes(), name
    return len(names[0])


if __name__ == "__main__":
    reference, *others = map(Path, sys.argv[1:])
    for other in others:
        print(f"{other}: {assert_same_results(reference, other)} files equal those of {reference}")
