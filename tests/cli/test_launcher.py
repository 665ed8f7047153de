"""A job that is handed to the launcher behaves as one that does its own work."""

import atexit
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from msdwi.cli import launcher

JOB = [sys.executable, "-m", "msdwi", "stage", "study", "--tables", "sub-01.tsv", "--output", "qc.tsv"]


@pytest.fixture
def server(monkeypatch, tmp_path):
    stops = []
    monkeypatch.setattr(atexit, "register", stops.append)
    monkeypatch.setenv(launcher.VARIABLE, "")
    others = psutil.Process().children()
    launcher.start()
    monkeypatch.chdir(tmp_path)  # which is the job's folder, and not the launcher's
    (process,) = set(psutil.Process().children()) - set(others)
    yield process
    stops[0]()
    assert not process.is_running()


def waiting_job(server, command=JOB):
    """A job that waits for its table, and the process that has opened that."""
    os.mkfifo("sub-01.tsv")
    job = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    table = os.fdopen(os.open("sub-01.tsv", os.O_WRONLY), "w")  # once it has a reader
    return job, table, server.children()


def has_ended(process):
    deadline = time.monotonic() + 20
    while process.is_running() and process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
        time.sleep(0.01)
    return time.monotonic() < deadline


def test_a_copy_does_the_work_with_the_jobs_folder_streams_and_status(server):
    job, table, copies = waiting_job(server)
    with table:
        table.write("nothing\n")
    assert len(copies) == 1
    assert "sub-01.tsv" in job.communicate()[1]
    assert job.returncode == 1


@pytest.mark.parametrize("victim", ["job", "copy"])
def test_killing_either_process_ends_the_other(server, victim):
    job, table, (copy,) = waiting_job(server)
    with table:
        (job if victim == "job" else copy).kill()
        job.communicate()
        assert has_ended(copy)
    assert job.returncode == -signal.SIGKILL


def test_a_job_that_a_scheduler_started_keeps_its_work(server):
    job, table, copies = waiting_job(server, ["sh", "-c", '"$@"; exit $?', "sh", *JOB])
    table.close()
    job.communicate()
    assert copies == []


def test_a_job_whose_launcher_has_died_does_its_own_work(server, tmp_path):
    server.kill()
    assert has_ended(server)
    (tmp_path / "sub-01.tsv").write_text("nothing\n")
    done = subprocess.run(JOB, capture_output=True, text=True)
    assert (done.returncode, "is not a scan's quality-control table" in done.stderr) == (1, True)
