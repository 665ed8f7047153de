"""Killed runs, rival runs, full disks and awkward paths."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import reported
from support.runs import MSDWI, assert_same_results, call, times

pytestmark = pytest.mark.slow


def command(scan, results, *extra):
    return [MSDWI, "run", scan, "--subject", "01", "--results", results, "--cores", "1", "--", *extra]


@contextmanager
def running_until(words, results, pattern, console=subprocess.DEVNULL):
    """Start a run, and freeze it once a file matches `pattern`. Leaving the block kills all its processes."""
    words = ["env", "--default-signal=INT", *words]  # a shell's background job ignores it
    with subprocess.Popen(words, stdout=console, stderr=subprocess.STDOUT, start_new_session=True) as run:
        try:
            while not any(results.glob(pattern)):
                assert run.poll() is None, f"the run ended before {pattern}"
                time.sleep(0.005)
            os.killpg(run.pid, signal.SIGSTOP)
            yield run
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, tiny_scans):
    results = tmp_path_factory.mktemp("undisturbed")
    call(*command(tiny_scans[0], results))
    return results


def test_a_run_killed_at_every_stage_recovers_and_keeps_its_slices(tiny_scans, undisturbed, tmp_path):
    slices, logs = tmp_path / "work/sub-01/sub-01/slices", "logs/sub-01/sub-01/"
    words = command(tiny_scans[0], tmp_path)
    for moment in (f"{logs}inspect.log", "work/*/*/*kspace/*.npy", f"{logs}calibrate.log", "work/*/*/slices/[0-9].npz"):
        with running_until(words, tmp_path, moment):
            pass
    with running_until(words, tmp_path, f"{logs}assemble.log"):
        kept = times(slices)
    assert len(kept) == 4
    for moment in (f"{logs}preprocess.log", "sub-01/dwi/*param-fa_dwimap.nii.gz", "logs/sub-01_report.log"):
        with running_until(words, tmp_path, moment):
            pass
    call(*words)
    assert times(slices) == kept
    assert assert_same_results(undisturbed, tmp_path) > 15
    assert not list(tmp_path.rglob(".partial-*"))


def test_a_second_run_is_refused_and_the_first_is_unharmed(tiny_scans, undisturbed, tmp_path):
    with running_until(command(tiny_scans[0], tmp_path), tmp_path, "logs/*/*/convert.log") as first:
        assert "in use by another run" in call(*command(tiny_scans[1], tmp_path), status=1)
        os.killpg(first.pid, signal.SIGCONT)
        assert first.wait() == 0
    assert_same_results(undisturbed, tmp_path)


@pytest.mark.parametrize(("terminated", "options"), [(False, []), (True, []), (True, ["--printshellcmds"])])
def test_a_run_outlives_the_reader_of_its_messages(tiny_scans, tmp_path, terminated, options):
    """As under `| head`, or when `timeout` ends the jobs and `tee` together. The option brings Snakemake's messages."""
    words = command(tiny_scans[0], tmp_path, "reconstruct", *options)
    with running_until(words, tmp_path, "logs/*/*/convert.log", subprocess.PIPE) as run:
        run.stdout.close()
        if terminated:
            os.killpg(run.pid, signal.SIGTERM)
        os.killpg(run.pid, signal.SIGCONT)
        assert run.wait(120) == (143 if terminated else 0)
    assert any(tmp_path.glob("sub-01/dwi/*.nii.gz")) != terminated


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_stopped_run_ends_its_jobs_and_says_how_to_go_on(tiny_scans, tmp_path, send, number):
    with running_until(command(tiny_scans[0], tmp_path), tmp_path, "logs/*/*/inspect.log", subprocess.PIPE) as run:
        send(run.pid, number)
        os.killpg(run.pid, signal.SIGCONT)
        output = run.communicate(timeout=120)[0].decode()
    assert run.returncode == 128 + number
    assert output.endswith("The run was stopped. Repeat the same command to go on: finished jobs are kept.\n")
    assert not any(word in output for word in ("Traceback", "error", "Failed"))
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)


def test_a_job_that_the_scheduler_cannot_start_fails_the_run(tiny_scans, tmp_path):
    """With stand-ins for SGE, which keeps such a job in its queue."""
    replies = {"qsub": "Your job 7 (x) has been submitted", "qstat": "7 0.5 x me Eqw", "qdel": "deleted"}
    for name, reply in replies.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{reply}'\n")
        (tmp_path / name).chmod(0o755)
    words = [MSDWI, "run", tiny_scans[0], "--subject", "01", "--profile", "generic", "--submit", "qsub -l t={threads}"]
    words += ["--", "--retries", 0, "--latency-wait", 0, "--seconds-between-status-checks", 1]
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    output = call(*words, cwd=tmp_path, env=os.environ | path, status=1, timeout=120)
    assert "the scheduler ended job 7" in output
    assert "error: sub-01 convert: ended without a message" in output.rpartition("Failed")[2]


def test_a_job_that_outlives_its_run_keeps_the_folder(tmp_path, tiny_scans):
    from msdwi.study.lock import join

    with join(tmp_path):
        assert "jobs of an earlier run" in call(*command(tiny_scans[0], tmp_path), status=1)


def test_awkward_paths_and_a_read_only_input(tiny_scans, undisturbed, tmp_path):
    folder = tmp_path / 'Zoë\'s "scan" {1} $(touch x) & `a`; 100%'
    folder.mkdir()
    scan = shutil.copy(tiny_scans[0], folder / "-raw data's {x} é.h5")
    scan.chmod(0o444)
    before = times(folder)
    call(*command(scan, tmp_path / "rés ults 'a' \"b\" {c} $d"), cwd=tmp_path)
    assert_same_results(undisturbed, tmp_path / "rés ults 'a' \"b\" {c} $d")
    assert times(folder) == before
    assert not list(tmp_path.rglob("x"))


def in_own_mounts(script, *words):
    """A shell command with mounts that only it sees."""
    prefix = ["unshare", "--user", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no private mounts")
    return [*prefix, "sh", "-c", script, *words]


@pytest.mark.parametrize(("room", "cause"), [("600k", "free some space"), ("7200k", "the disk is full")])
def test_a_full_disk_is_named_and_leaves_nothing_half_written(tiny_scans, undisturbed, tmp_path, room, cause):
    disk, copy = tmp_path / "disk", tmp_path / "copy"
    disk.mkdir()
    script = f'mount -t tmpfs -o size={room} none "$0" && "$@"; status=$?; cp -a "$0" "$0/../copy"; exit $status'
    output = call(*in_own_mounts(script, disk, *command(tiny_scans[0], disk)), status=1)
    assert cause in output
    assert not list(copy.rglob(".partial-*"))
    call(*command(tiny_scans[0], copy))
    assert_same_results(undisturbed, copy)


def test_an_unwritable_folder_is_named(tiny_scans, tmp_path):
    script = 'mount -t tmpfs -o ro none "$0" && exec "$@"'
    output = call(*in_own_mounts(script, tmp_path, *command(tiny_scans[0], tmp_path / "out")), status=1)
    assert output.startswith(f"msdwi: error: {tmp_path / 'out'}")
    assert "read-only" in output


def test_a_run_needs_no_home(tiny_scans, undisturbed, tmp_path):
    (tmp_path / "home").touch()  # nothing can be made under a file, even by root
    kernels = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")  # or they would be compiled again
    plain = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    environment = {"NUMBA_CACHE_DIR": kernels} | plain | {"HOME": str(tmp_path / "home")}
    call(*command(tiny_scans[0], tmp_path / "out"), env=environment)
    assert_same_results(undisturbed, tmp_path / "out")


def test_a_folders_name_stays_text_on_a_cluster(tmp_path):
    """The stand-in for a scheduler runs each job at once."""
    reported.ball().save(tmp_path / "dwi.nii.gz", {})
    words = [MSDWI, "run", "dwi.nii.gz", "--subject", "01", "--profile", "generic", "--submit", "sh", "--results"]
    quickly = ["--", "reconstruct", "--seconds-between-status-checks", 1]
    call(*words, 'r$(touch X) `touch X` "a"', *quickly, cwd=tmp_path, timeout=120)
    assert any(tmp_path.glob("r*/sub-01/dwi/*.nii.gz"))
    assert "choose another folder" in call(*words, "it's $(touch X)", *quickly, cwd=tmp_path, status=1)
    assert not list(tmp_path.rglob("X"))
