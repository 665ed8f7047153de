"""`msdwi run`: start the workflow from any folder."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from msdwi.errors import InputError
from msdwi.io.raw.formats import identify
from msdwi.study.config import load_config
from msdwi.study.lock import claim
from msdwi.study.plan import PLAN_FILE, Plan
from msdwi.study.sheet import ScanRow, label

PROFILES = ("server", "slurm", "generic")
_FILES = ("bval", "bvec", "reversed", "fieldmap", "mask", "single_shot", "single_shot_reversed")


def workflow_root() -> Path:
    """The folder with the Snakefile: inside the installed package, or the checkout that it runs from."""
    package = Path(__file__).resolve().parent.parent
    return package / "bundled" if (package / "bundled").is_dir() else package.parent.parent


def _absolute(path: Path | None) -> Path | None:
    return path and path.absolute()


def _plan(given: argparse.Namespace) -> Plan:
    config = load_config([given.config] if given.config else [])
    config = replace(config, results=str((given.results or Path(config.results or "results")).absolute()))
    if given.input is None:
        for option in ("subject", "session", *_FILES):
            if getattr(given, option):
                raise InputError(f"--{option.replace('_', '-')}", "describes INPUT, which is not given")
        if not given.config:
            raise InputError("INPUT", "is needed, or --config with a scan sheet; `msdwi init DIR` starts a study")
        return Plan.from_config(config)
    if not given.subject:
        raise InputError("--subject", "is needed with INPUT, as in --subject 01")
    if given.reversed and given.fieldmap:
        raise InputError("--reversed", "and --fieldmap each give the field; name only one")
    if given.single_shot_reversed and not given.single_shot:
        raise InputError("--single-shot-reversed", "needs --single-shot")
    for path in filter(None, (given.input, given.reversed, given.single_shot, given.single_shot_reversed)):
        identify(path)
    session = given.session and label(given.session, "session")
    files: dict[str, Any] = {key: _absolute(getattr(given, key)) for key in _FILES}
    plan = Plan(config)
    plan.add_rows([ScanRow(label(given.subject, "subject"), session, given.input.absolute(), **files)])
    return plan


def _cluster_arguments(given: argparse.Namespace) -> list[str]:
    profile = given.profile
    if (given.account or given.partition) and profile != "slurm":
        raise InputError("--account and --partition", "need --profile slurm")
    if bool(given.submit) != (profile == "generic"):
        raise InputError("--submit", "and --profile generic go together")
    if profile is None:
        return []
    words = [
        "--profile",
        str(workflow_root() / "workflow/profiles" / profile if profile in PROFILES else Path(profile).absolute()),
    ]
    slurm = {"slurm_account": given.account, "slurm_partition": given.partition}
    if resources := [f"{key}={value!r}" for key, value in slurm.items() if value]:
        words += ["--default-resources", *resources]
    return words + (["--cluster-generic-submit-cmd", given.submit] if given.submit else [])


def run(given: argparse.Namespace, extra: list[str]) -> int:
    """`extra` are the words for Snakemake. Returns the exit status."""
    plan = _plan(given)
    words = _cluster_arguments(given)
    if given.cores or not given.profile:
        words += ["--cores", str(given.cores or "all")]
    if claim(plan.results):  # then any lock of Snakemake's is one that a killed run left
        words.append("--nolock")
    plan.save(plan.results / PLAN_FILE)
    words += ["--config", f"plan={PLAN_FILE}", "--snakefile", str(workflow_root() / "Snakefile")]
    from msdwi.cli.execute import execute  # after the checks, which need not wait for Snakemake's import

    os.chdir(plan.results)
    return execute(plan, [*words, *extra])
