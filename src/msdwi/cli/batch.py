"""The generic profile's submit and status commands, which notice a job that the scheduler has killed.

A job leaves a file when it ends. One that has left none, and is no longer in the scheduler's list, was killed. That
needs no accounting database. Snakemake runs this module once for each submission and each question, in the
results folder, so it imports little and keeps what it knows in files.
"""

import json
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from msdwi.cli.console import start_logging

FOLDER = Path("work/batch")
LOG = Path("logs/batch.log")
LISTING_AGE_S = 20.0  # the scheduler is asked this seldom, however many jobs there are
SLICES_A_JOB = 8  # as in the profiles
PATIENCE_S = 60.0  # for a scheduler's answer
UNSEEN = "neither squeue nor qstat shows this run's jobs, so it will wait for ever on one that the scheduler kills"
log = logging.getLogger("msdwi.batch")


class Scheduler(NamedTuple):
    submitted: str  # finds the job's number, and any other cluster than the default one, in the submit command's reply
    listing: str  # prints a line for each job, with its number first
    state_column: int
    ended: str  # the states of a job that is listed but will never run again
    cancel: str


SCHEDULERS = {  # by their submit program
    "sbatch": Scheduler(
        submitted=r"^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)([\w.-]+))?$",
        listing="squeue --me --all --noheader --states=all --format='%i %t'",
        state_column=1,
        ended=r"BF|CA|CD|DL|F|NF|OOM|PR|TO",
        cancel="scancel",
    ),
    "qsub": Scheduler(  # PBS and SGE, whose tables agree in these two columns
        submitted=r"^(?:Your job )?(\d+)()(?:$|\.\S+$| \()",
        listing="qstat",
        state_column=4,
        ended=r"C|F|E\w*qw|d\w+",  # PBS: completed, finished; SGE: in error, being deleted
        cancel="qdel",
    ),
}


def _submit_program(command: str) -> str | None:
    return next((name for name in SCHEDULERS if re.search(rf"(^|[\s/]){name}(\s|$)", command)), None)


def ask(command: str, cluster: str | None = None) -> str | None:
    """A scheduler's answer, or None if it gave none. A user's defaults for `squeue` would hide jobs."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    program, *words = shlex.split(command)
    words = [program, *([f"--clusters={cluster}"] if cluster else []), *words]
    try:
        done = subprocess.run(words, capture_output=True, check=True, timeout=PATIENCE_S, env=plain)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace")


def _listed(scheduler: Scheduler, cluster: str | None) -> dict[str, bool] | None:
    """Whether each job in the scheduler's list may still run, by number. None if the scheduler does not answer."""
    if (text := ask(scheduler.listing, cluster)) is None:
        return None
    rows = [line.split() for line in text.splitlines()]
    return {
        number[0]: not re.fullmatch(scheduler.ended, row[scheduler.state_column])
        for row in rows
        if len(row) > scheduler.state_column and (number := re.match(r"\d+", row[0]))
    }


def _write(path: Path, **values: object) -> None:
    scratch = path.with_suffix(f".{os.getpid()}")
    scratch.write_text(json.dumps(values))
    scratch.replace(path)


def _reporting_script(script: Path, job: Path) -> Path:
    """A script that runs `script` and leaves word of its end. It has the same first comments, which may be options."""
    head = list(takewhile(lambda line: line.startswith("#"), script.read_text().splitlines()))
    shell = head[0][2:] if head and head[0].startswith("#!") else "/bin/sh"
    inner, success, failed = (shlex.quote(str(path.absolute())) for path in (script, job / "success", job / "failed"))
    outer = job / script.name
    outer.write_text("\n".join([*head, f"{shell} {inner} && touch {success} || ( touch {failed} ; exit 1 )", ""]))
    outer.chmod(0o755)
    return outer.absolute()


def submit(command: str, script: Path) -> str | None:
    """Submit `script` with the user's `command`. Returns the name to ask `status` about, or None if it was refused."""
    job = Path(tempfile.mkdtemp(prefix="job-", dir=FOLDER))
    line = f"{command} {shlex.quote(str(_reporting_script(script, job)))}"
    done = subprocess.run(line, shell=True, capture_output=True, text=True, errors="replace")
    reply = " ".join((done.stdout + done.stderr).split())
    if done.returncode:
        log.error("the submit command ended with status %d: %s", done.returncode, reply or "it gave no reason")
        return None
    log.debug("%s is %s: %s", job.name, script.name, reply)
    program = _submit_program(command)
    found = program and re.search(SCHEDULERS[program].submitted, done.stdout, re.MULTILINE)
    # A list that does not show a cluster's first job is of another, and would have every job taken for killed.
    cluster = found[2] if found else None
    seen = FOLDER / f"seen-{cluster}"
    if program and found and (seen.exists() or found[1] in (_listed(SCHEDULERS[program], cluster) or {})):
        seen.touch()
        _write(job / "job.json", program=program, number=found[1], cluster=cluster, submitted=time.time())
    else:
        log.warning(UNSEEN)
    return job.name


def _is_alive(program: str, number: str, cluster: str | None, submitted: float) -> bool:
    """While the scheduler is silent, its jobs are taken to be alive."""
    file = FOLDER / f"listing-{cluster}.json"
    listing: dict[str, Any] = json.loads(file.read_text()) if file.exists() else {"asked": 0.0}
    if time.time() - listing["asked"] > LISTING_AGE_S:
        listing = {"asked": time.time(), "alive": _listed(SCHEDULERS[program], cluster)}
        _write(file, **listing)
    return listing["asked"] < submitted or listing["alive"] is None or bool(listing["alive"].get(number))


def _cancel(jobs: list[dict[str, Any]]) -> None:
    for program, cluster in {(job["program"], job["cluster"]) for job in jobs}:
        numbers = [job["number"] for job in jobs if job["cluster"] == cluster]
        ask(" ".join([SCHEDULERS[program].cancel, *numbers]), cluster)


def status(name: str, latency_s: float) -> str:
    """Snakemake's "running", "success" or "failed". A job's last file may take `latency_s` to show on this machine."""
    job = FOLDER / name
    files = {path.name for path in job.iterdir()}
    for ending in ("failed", "success"):
        if ending in files:
            return ending
    if "job.json" not in files:
        return "running"
    known = json.loads((job / "job.json").read_text())
    missed = job / "missed.json"
    if _is_alive(**known):
        missed.unlink(missing_ok=True)
        return "running"
    if not missed.exists():  # it may have ended well since its files were listed
        _write(missed, since=time.time())
        return "running"
    if time.time() - json.loads(missed.read_text())["since"] < latency_s:
        return "running"
    _cancel([known])  # SGE keeps a job in error until it is deleted
    (job / "failed").touch()
    log.warning(
        "the scheduler ended job %s: it ran out of time or memory, could not start, or was cancelled", known["number"]
    )
    return "failed"


def cancel_unfinished() -> None:
    """Cancel the run's jobs that are queued or running."""
    files = FOLDER.glob("*/job.json")
    unfinished = [file for file in files if not any(file.with_name(end).exists() for end in ("success", "failed"))]
    _cancel([json.loads(file.read_text()) for file in unfinished])


def prepare(command: str, latency_s: float) -> tuple[str, str]:
    """Forget an earlier run's jobs. Returns the submit and status commands for Snakemake.

    It puts the script's path after the first, in double quotes. As a here-document, a shell expands nothing in it.
    """
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    LOG.unlink(missing_ok=True)
    module = [sys.executable, "-P", "-m", __name__]
    return shlex.join([*module, "submit", command]) + " <<'END'\n", shlex.join([*module, "status", str(latency_s)])


if __name__ == "__main__":
    _, setting, *names = sys.argv[1:]
    start_logging("cluster", LOG, append=True)
    answer = status(names[0], float(setting)) if names else submit(setting, Path(sys.stdin.read().strip()[1:-1]))
    print(answer or "")
    sys.exit(answer is None)
