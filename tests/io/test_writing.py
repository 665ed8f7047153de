"""Threads and processes, and the NIfTI files that they pack."""

import os
import signal
import subprocess
import sys
import zlib

import nibabel as nib
import numpy as np
import pytest

from msdwi.errors import InputError
from msdwi.io.series import save_image
from msdwi.numerics.parallel import in_order, in_processes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(5, 6, 1), (5, 6, 7), (5, 6, 7, 20)])
@pytest.mark.parametrize("kind", [bool, float])
def test_a_file_is_nibabels_own_in_one_gzip_member(tmp_path, shape, order, kind):
    data = np.random.default_rng(0).normal(size=shape).clip(0).astype(kind, order)
    affine = np.array([[0, -2, 0, 10], [1, 0, 0, 20], [0, 0, -3, 30], [0, 0, 0, 1.0]])
    image = nib.Nifti1Image(data.astype(np.uint8 if kind is bool else np.float32), affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    for name, threads in (("plain.nii", 1), ("one.nii.gz", 1), ("many.nii.gz", 3)):
        save_image(tmp_path / name, data, affine, threads=threads)
    packed, member = (tmp_path / "many.nii.gz").read_bytes(), zlib.decompressobj(16 + zlib.MAX_WBITS)
    assert packed == (tmp_path / "one.nii.gz").read_bytes()
    assert member.decompress(packed) == (tmp_path / "plain.nii").read_bytes() == image.to_bytes()
    assert member.eof
    assert not member.unused_data


def test_a_file_of_many_compressed_blocks_depends_on_no_name_date_or_thread_count(tmp_path):
    data = np.random.default_rng(0).normal(size=(96, 96, 30, 12)).clip(0).round(2)
    for threads in (1, 2, 5):
        save_image(tmp_path / f"{threads}.nii.gz", data, np.eye(4), threads=threads)
    (packed,) = {path.read_bytes() for path in tmp_path.iterdir()}
    assert packed[4:8] == bytes(4)  # MTIME of RFC 1952
    assert np.array_equal(nib.load(tmp_path / "5.nii.gz").dataobj, data.astype(np.float32))


def test_the_first_error_in_order_ends_the_work():
    begun = []

    def work(item):
        begun.append(item)
        if item >= 10:
            raise ValueError(item)

    with pytest.raises(ValueError, match=r"^10$"):
        list(in_order(work, range(1000), 3))
    assert max(begun) <= 16


forks = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@forks
def test_processes_give_results_in_order_and_pass_on_errors():
    table = np.arange(20) ** 2
    results = list(in_processes(lambda item: (table[item], os.getpid()), range(20), 3))
    assert [value for value, _ in results] == table.tolist()
    assert os.getpid() not in {process for _, process in results}

    def refuse(item):
        raise InputError("scan.dat", f"slice {item} is damaged")

    with pytest.raises(InputError, match=r"scan\.dat: slice 0 is damaged"):
        list(in_processes(refuse, range(5), 2))
    with pytest.raises(OSError, match="want of memory"):
        list(in_processes(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(5), 2))


@forks
def test_a_killed_job_leaves_no_process():
    script = (
        "import time; from msdwi.numerics.parallel import in_processes\n"
        "list(in_processes(lambda _: (print(flush=True), time.sleep(600)), range(3), 3))"
    )
    job = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
    job.stdout.read(3)
    job.kill()
    job.communicate(timeout=120)  # the pipe closes with the last of them
    assert job.returncode == -signal.SIGKILL
