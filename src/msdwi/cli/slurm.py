"""The states of a run's jobs, for Snakemake's Slurm plugin.

The plugin waits for ever on a job that is not in the one list that it reads, or whose state it does not know:
`squeue` leaves out other clusters, hidden partitions and old jobs, and `sacct` says "CANCELLED by 1000". So while a
run lasts, this module answers its question under both names, from both lists.
"""

import json
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msdwi.cli.batch import ask

LISTS = {  # the later is the more recent
    "sacct": "sacct -X --parsable2 --clusters all --noheader --format=JobIdRaw,State --starttime now-30days --name",
    "squeue": "squeue --all --format=%i|%T --states=all --noheader --name",
}
PLAINER = {"PREEMPTED": "CANCELLED", "REVOKED": "CANCELLED"}  # a job that will run again is listed as pending instead
STAND_IN = """#!/bin/sh
PATH={path}
case " $* " in *" --name "*) exec {python} -P -m msdwi.cli.slurm {memory} "$@" ;; esac
exec {program} "$@"
"""


def states(run: str, memory: Path) -> dict[str, str]:
    """By job. One that has left the list that last had it is UNKNOWN, at which the plugin looks for its outputs."""
    last_in: dict[str, str] = json.loads(memory.read_text()) if memory.exists() else {}
    answers = {name: ask(f"{command} {shlex.quote(run)}") for name, command in LISTS.items()}
    found = {job: "RUNNING" if answers[name] is None else "UNKNOWN" for job, name in last_in.items()}
    for name, answer in answers.items():
        for job, state in (line.split("|")[:2] for line in (answer or "").splitlines() if "|" in line):
            state = state.strip().partition(" ")[0]
            found[job.strip()] = PLAINER.get(state, state)
            last_in[job.strip()] = name
    memory.write_text(json.dumps(last_in))
    return found


@contextmanager
def truthful_states() -> Iterator[None]:
    """Put stand-ins for both programs first on the PATH. They pass every other question on."""
    path = os.environ["PATH"]
    with tempfile.TemporaryDirectory(prefix="msdwi-") as folder:
        for program in filter(shutil.which, LISTS):
            values = {"path": path, "python": sys.executable, "memory": f"{folder}/seen.json", "program": program}
            Path(folder, program).write_text(STAND_IN.format(**{key: shlex.quote(values[key]) for key in values}))
            Path(folder, program).chmod(0o700)
        os.environ["PATH"] = folder + os.pathsep + path
        try:
            yield
        finally:
            os.environ["PATH"] = path


if __name__ == "__main__":
    for number, state in states(sys.argv[sys.argv.index("--name") + 1], Path(sys.argv[1])).items():
        print(f"{number}|{state}")
