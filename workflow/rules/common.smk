# The plan of the run, and what every rule takes from its stage.

import hashlib
import shlex
import sys
import time
from dataclasses import replace
from pathlib import Path

import msdwi
from msdwi.cli import launcher
from msdwi.cli.console import or_exit, outlive_console
from msdwi.io.layout import ScanPaths
from msdwi.study import lock, outcome, provenance, resources, snakemake_internals
from msdwi.study.config import from_workflow
from msdwi.study.plan import SIMULATED, Plan, options

STARTED = time.time() - 1
with or_exit():
    CONFIG, ROOT, WITH_FIGURES = from_workflow(config)  # ROOT is the results folder, as the rules' paths begin
    PLAN = Plan.from_config(CONFIG)
    PLANNED = ROOT / "work/planned"  # newer than any result
    if "--target-jobs" not in sys.argv:  # a cluster's job reads the rules too
        PLANNED.parent.mkdir(parents=True, exist_ok=True)
        PLANNED.write_text(f"{time.time_ns()}\n")
CAST = None
if WITH_FIGURES:
    from msdwi.paper.contents import Contents

    CAST = Contents(PLAN)
snakemake_internals.announce_jobs(workflow)


class Pattern(ScanPaths):
    """A scan's paths, with wildcards."""

    folder = "{folder}"


SCAN = Pattern(ROOT, "{scan}")


wildcard_constraints:
    folder=r"sub-[A-Za-z0-9]+(/ses-[A-Za-z0-9]+)?",
    scan=r"sub-[A-Za-z0-9]+(_ses-[A-Za-z0-9]+)?(_run-\d+(_acq-reversed)?|_acq-singleshot|_acq-reversed|_acq-singleshotreversed)?",
    index=r"\d+",


MSDWI = f"cd {shlex.quote(str(PLAN.results))} && exec {shlex.quote(sys.executable)} -P -m msdwi"
RUN = "{params.job} --threads {threads} --recipe {params.recipe}"


class Stage:
    """What a rule needs to run `msdwi stage NAME`. Each function here takes the job's wildcards, by name.

    arguments   gives the stage's options. Paths are absolute, or relative to the results.
    basis       gives whatever else the job's result depends on: earlier stages' recipes, and fingerprints of the user's
                files. Those files are not Snakemake inputs, since a missing one would stop every scan.
    checks      gives options that outdate no result
    need        a fixed `Need`, or gives one. By default it follows from the scan's size.

    A job's recipe is a hash of the first two and of msdwi's version. The job leaves it as a receipt among the results,
    so that these are known to be current or not even without Snakemake's own records.
    """

    def __init__(self, name, arguments=None, basis=None, checks=None, need=None, log=None):
        self.name = name
        self.arguments, self.basis, self.checks = (part or (lambda **_: {}) for part in (arguments, basis, checks))
        self._need = need or (lambda scan, threads, **_: PLAN.need(name, scan, threads))
        log = log or f"{{folder}}/{{scan}}/{name}"
        self._files = {"log": f"logs/{log}.log", "receipt": f"work/receipts/{log}"}
        self.logs = {key: ROOT / path for key, path in self._files.items()}
        self.threads = resources.THREADS.get(name, 1)
        self.resources = {
            "mem_mb": lambda wildcards, attempt, threads: self.need(wildcards, threads).mem_mb(attempt),
            "runtime": lambda wildcards, attempt: self.need(wildcards).runtime(attempt),
        }
        self.params = {"job": self.command, "recipe": lambda wildcards: self.recipe(**wildcards)}

    def recipe(self, scan=None, folder=None, **others):
        given = others | ({"scan": scan} if scan else {})
        parts = msdwi.__version__, options(**self.arguments(**given)), self.basis(**given)
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def command(self, wildcards, output):
        """Snakemake reruns no job for a parameter whose function takes `output`, so an install may move."""
        given = {key: value for key, value in wildcards.items() if key != "folder"}
        values = {"scan": given.get("scan")} | self.arguments(**given) | self.checks(**given)
        files = {key: path.format(**wildcards) for key, path in self._files.items()}
        return " ".join([MSDWI, "stage", self.name, options(**values, **files)])

    def outdated(self, wildcards):
        """An input that is newer than the job's outputs if their receipt is not for today's recipe."""
        receipt = ROOT / self._files["receipt"].format(**wildcards)
        is_current = receipt.exists() and receipt.read_bytes().strip() == self.recipe(**wildcards).encode()
        return ancient(str(PLANNED)) if is_current else str(PLANNED)

    def need(self, wildcards, threads=1):
        try:
            return self._need(**wildcards, threads=threads) if callable(self._need) else self._need
        except FileNotFoundError:  # a dry run, before the scan's size is known
            return resources.SMALL

    def seconds(self, wildcards):
        """For the time left. A fixed need is a limit, and says nothing of how long a job takes."""
        need = self.need(wildcards)
        return None if need in (self._need, resources.SMALL) else need.seconds


SMALL_JOB = Stage("", need=resources.SMALL).resources
