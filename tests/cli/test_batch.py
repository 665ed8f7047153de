"""The generic profile's commands, against stand-ins that answer in each scheduler's layout."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest
from snakemake_executor_plugin_slurm.job_status_query import query_job_status_sacct, query_job_status_squeue

from msdwi.cli import batch, slurm

PBS = "Job id  Name  User  Time Use S Queue\n------- ----- ----- -------- - -----\n{}.head  job  me  0 {} workq"
SGE = "job-ID  prior  name  user  state submit/start at  queue\n-----\n  {} 0.55 job me {} 01/02/2025 10:00:00 all.q@n1"
KINDS = {  # the submit program, its reply, the list of jobs, states that may run, states that never will
    "slurm": ("sbatch", "Submitted batch job 41", "{} {}", ["PD", "R", "S", "CG"], ["CA", "TO", "OOM", "NF"]),
    "slurm-parsable": ("sbatch", "41", "{} {}", ["R"], ["F"]),
    "pbs": ("qsub", "41.head.example", PBS, ["Q", "R", "H", "E"], ["C", "F"]),
    "sge": ("qsub", 'Your job 41 ("job") has been submitted', SGE, ["qw", "hqw", "r", "Rr"], ["Eqw", "dr"]),
    "sge-terse": ("qsub", "41", SGE, ["r"], ["Ehqw"]),
}


def program(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


def queue_shows(text, status=0):
    Path("queue.txt").write_text(text + "\n")
    for name in ("squeue", "qstat"):
        program(name, f"cat queue.txt; exit {status}")


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch):
    folder = tmp_path / "Zoë's results"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setattr(batch, "LISTING_AGE_S", 0.0)
    batch.prepare("", 0)
    for name in ("scancel", "qdel"):
        program(name, 'echo "$@" >>cancelled.txt')


def submit(kind="slurm", job="true"):
    name, reply, table, alive, _ = KINDS[kind]
    program(name, f"cp \"$2\" submitted.sh; echo '{reply}'")
    program("job.sh", f"#PBS -N kept\n{job}")
    queue_shows(table.format(41, alive[0]))
    return batch.submit(f"{name} -V", Path("job.sh"))


def settled(name, latency_s=0):
    return [batch.status(name, latency_s) for _ in range(2)][-1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_runs_while_it_is_listed_and_fails_once_it_has_gone(kind):
    _, _, table, alive, _ = KINDS[kind]
    name = submit(kind)
    for state in alive:
        queue_shows(table.format(41, state))
        assert settled(name) == "running"
    queue_shows(table.format(411, alive[0]))
    assert settled(name) == "failed"


@pytest.mark.parametrize(("kind", "state"), [(kind, state) for kind in KINDS for state in KINDS[kind][4]])
def test_a_listed_job_that_will_never_run_fails_and_is_deleted(kind, state):
    name = submit(kind)
    queue_shows(KINDS[kind][2].format(41, state))
    assert settled(name) == "failed"
    assert Path("cancelled.txt").read_text() == "41\n"


@pytest.mark.parametrize(("job", "ending", "code"), [("exit 0", "success", 0), ("exit 3", "failed", 1)])
def test_a_job_reports_its_own_end_even_after_it_has_left_the_list(job, ending, code):
    name = submit(job=job)
    queue_shows("")
    assert settled(name, latency_s=600) == "running"
    assert subprocess.run([Path("submitted.sh").absolute()], cwd="..").returncode == code
    assert settled(name) == ending
    assert Path("submitted.sh").read_text().splitlines()[1] == "#PBS -N kept"
    batch.cancel_unfinished()
    assert not Path("cancelled.txt").exists()


def test_a_silent_scheduler_fails_no_job():
    name = submit()
    queue_shows("", status=1)
    assert settled(name) == "running"


def test_a_list_from_before_a_submission_does_not_fail_it(monkeypatch):
    monkeypatch.setattr(batch, "LISTING_AGE_S", 600.0)
    first = submit()
    batch.status(first, 0)
    program("sbatch", "echo 42")
    assert settled(batch.submit("sbatch", Path("job.sh"))) == "running"
    batch.cancel_unfinished()
    assert sorted(Path("cancelled.txt").read_text().split()) == ["41", "42"]


@pytest.mark.parametrize(("name", "reply"), [("bsub", "Job <41> is submitted"), ("sbatch", "9"), ("qsub", "9.far")])
def test_jobs_that_cannot_be_followed_get_a_warning_and_are_left_alone(name, reply, monkeypatch):
    warnings = []
    monkeypatch.setattr(batch.log, "warning", warnings.append)
    program(name, f"echo '{reply}'")
    program("job.sh", "true")
    queue_shows("41 R")
    job = batch.submit(name, Path("job.sh"))
    queue_shows("")
    assert settled(job) == "running"
    assert warnings == [batch.UNSEEN]


@pytest.mark.parametrize("reply", ["Submitted batch job 41 on cluster far", "41;far"])
def test_a_job_on_another_cluster_is_followed_and_cancelled_there(reply):
    program("sbatch", f"echo '{reply}'")
    program("job.sh", "true")
    program("squeue", 'case "$*" in *--clusters=far*) echo "CLUSTER: far"; cat queue.txt;; *) echo "41 CA";; esac')
    Path("queue.txt").write_text("41 R")
    name = batch.submit("sbatch -M far", Path("job.sh"))
    assert settled(name) == "running"
    batch.cancel_unfinished()
    assert Path("cancelled.txt").read_text() == "--clusters=far 41\n"
    Path("queue.txt").write_text("")
    assert settled(name) == "failed"


def asked_by_the_plugin():
    """What it learns, by either of its questions."""
    questions = query_job_status_squeue("run"), query_job_status_sacct("run")
    first, second = (subprocess.check_output(shlex.split(question), text=True) for question in questions)
    assert first == second
    return dict(line.split("|") for line in first.split())


def test_slurms_plugin_hears_of_every_end(monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    hidden = 'case "$* $SQUEUE_PARTITION" in *other) ;; *--all*) cat queue.txt;; esac'
    program("squeue", hidden)
    program("sacct", "cat accounts.txt")
    Path("queue.txt").write_text("1|RUNNING\n2|PREEMPTED\n3|PENDING\n")
    Path("accounts.txt").write_text("3|PREEMPTED\n4|CANCELLED by 1000\n5|COMPLETED\n6|RUNNING\n")
    with slurm.truthful_states():
        states = ["RUNNING", "CANCELLED", "PENDING", "CANCELLED", "COMPLETED", "RUNNING"]
        assert asked_by_the_plugin() == dict(zip("123456", states, strict=True))
        assert subprocess.check_output(["sacct", "-j", "3"], text=True).startswith("3|PREEMPTED")
        Path("queue.txt").write_text("")
        Path("accounts.txt").unlink()  # the accounts are down, so job 6 may still be running on its cluster
        found = asked_by_the_plugin()
        assert (found["1"], found["6"]) == ("UNKNOWN", "RUNNING")


def test_a_refused_submission_logs_the_schedulers_reason():
    program("sbatch", "echo 'Invalid account' >&2; exit 1")
    program("job.sh", "true")
    command, _ = batch.prepare("sbatch -A 'my lab'", 0)
    assert subprocess.run(f'{command} "job.sh"', shell=True, capture_output=True).returncode == 1
    assert "ERROR cluster: the submit command ended with status 1: Invalid account" in batch.LOG.read_text()
