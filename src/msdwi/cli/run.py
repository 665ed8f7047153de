"""`msdwi run`: turn the command's options into a config and Snakemake's words, and start the workflow with them."""

import argparse
import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NoReturn

from msdwi import SNAKEFILE
from msdwi.errors import InputError
from msdwi.files import write_json
from msdwi.io.raw.formats import identify
from msdwi.settings.config import Config
from msdwi.study.config import load_config
from msdwi.study.lock import claim
from msdwi.study.plan import Plan
from msdwi.study.sheet import ScanRow, label, read_sheet

PROFILES = ("server", "slurm", "generic")
SNAPSHOT = Path("work/config.json")  # all that the rules are given: a cluster's jobs must not see later edits
_OF_SINGLE_SHOT = ("single_shot_reversed", "single_shot_calibration_scan")
_SCANS = ("calibration_scan", "noise_scan", "reversed", "single_shot", *_OF_SINGLE_SHOT)
_FILES = ("bval", "bvec", "fieldmap", "mask", *_SCANS)


class _SharedOptions(argparse.ArgumentParser):
    """Those of Snakemake's options that msdwi passes too. Snakemake itself keeps only an option's last use."""

    def __init__(self) -> None:
        super().__init__(add_help=False)
        for flags in (("--config", "-C"), ("--configfile", "--configfiles"), ("--default-resources", "--default-res")):
            self.add_argument(*flags, nargs="*", action="extend", default=[])
        for flags in (("--snakefile", "-s"), ("--directory", "-d"), ("--cores", "-c")):
            self.add_argument(*flags)
        self.add_argument("--cluster-generic-submit-cmd", dest="submit")

    def error(self, message: str) -> NoReturn:
        raise InputError("Snakemake's options", message)


def _scan_row(given: argparse.Namespace) -> ScanRow:
    if not given.subject:
        raise InputError("--subject", "is needed with INPUT, as in --subject 01")
    if given.reversed and given.fieldmap:
        raise InputError("--reversed", "and --fieldmap each give the field; name only one")
    for option in _OF_SINGLE_SHOT:
        if getattr(given, option) and not given.single_shot:
            raise InputError(f"--{option.replace('_', '-')}", "needs --single-shot")
    for path in filter(None, (getattr(given, option) for option in ("input", *_SCANS))):
        identify(path)
    session = given.session and label(given.session, "session")
    files = {key: getattr(given, key).absolute() for key in _FILES if getattr(given, key)}
    return ScanRow(label(given.subject, "subject"), session, given.input.absolute(), **files)


def _config(given: argparse.Namespace, theirs: argparse.Namespace) -> Config:
    """With its scans as a list of rows."""
    files = [given.config] if given.config else []
    results = given.results or Path(load_config(files).results or "results")
    files += [path if path.exists() else results / path for path in map(Path, theirs.configfile)]
    overrides = {}
    if theirs.config:
        from snakemake.cli import parse_config

        try:
            overrides = parse_config(theirs.config)
        except ValueError as error:
            raise InputError("Snakemake's --config", str(error)) from None
    for key, option in (("scans", "input"), ("results", "results")):
        if key in overrides and getattr(given, option):
            raise InputError(f"--config {key}=", f"and {getattr(given, option)} both name the {key}; give only one")
    config = load_config(files, overrides)
    config = replace(config, results=str((given.results or Path(config.results or "results")).absolute()))
    if given.input:
        return replace(config, scans=[_scan_row(given).cells()])
    for option in ("subject", "session", *_FILES):
        if getattr(given, option):
            raise InputError(f"--{option.replace('_', '-')}", "describes INPUT, which is not given")
    if not (files or config.scans):
        raise InputError("INPUT", "is needed, or --config with a scan sheet; `msdwi init DIR` starts a study")
    if isinstance(config.scans, str):
        return replace(config, scans=[row.cells() for row in read_sheet(Path(config.scans))])
    return config


def _words(given: argparse.Namespace, theirs: argparse.Namespace, extra: list[str]) -> list[str]:
    """For Snakemake: msdwi's own, then the `extra` ones, then what both have a part in."""
    if (given.account or given.partition) and given.profile != "slurm":
        raise InputError("--account and --partition", "need --profile slurm")
    if bool(given.submit or theirs.submit) != (given.profile == "generic") and (given.submit or not theirs.submit):
        raise InputError("--submit", "and --profile generic go together")
    if theirs.snakefile or theirs.directory:
        raise InputError("--snakefile and --directory", "are set by msdwi; use --results, or see docs/extending.md")
    slurm = {"slurm_account": given.account, "slurm_partition": given.partition}
    ours: dict[str, Any] = slurm | {"cores": given.cores, "submit": given.submit}
    others = vars(theirs) | dict(entry.partition("=")[::2] for entry in theirs.default_resources)
    for key, value in ours.items():
        if value and others.get(key) and others[key].strip("'\"") != value:
            raise InputError(f"--{key.removeprefix('slurm_')}", f"is {value}, but {others[key]} after --; give one")

    home = SNAKEFILE.parent
    words = ["--snakefile", str(SNAKEFILE), "--workflow-profile", str(home.parent / "profiles/default")]
    if given.profile:
        profile = home / "profiles" / given.profile if given.profile in PROFILES else Path(given.profile).absolute()
        words += ["--profile", str(profile)]
    if given.cores or not given.profile:
        words += ["--cores", given.cores or "all"]
    if given.submit:
        words += ["--cluster-generic-submit-cmd", given.submit]
    resources = [f"{key}={value!r}" for key, value in slurm.items() if value] + theirs.default_resources
    end = extra.index("--") if "--" in extra else len(extra)
    return [*words, *extra[:end], *(["--default-resources", *resources] if resources else []), *extra[end:]]


def run(given: argparse.Namespace, extra: list[str]) -> int:
    """`extra` are the words for Snakemake. Returns the exit status."""
    theirs = _SharedOptions().parse_known_args(extra)[0]
    plan = Plan.from_config(_config(given, theirs))
    words = _words(given, theirs, extra)
    if claim(plan.results):  # then any lock of Snakemake's is one that a killed run left
        words.insert(0, "--nolock")
    os.chdir(plan.results)
    snapshot = asdict(plan.config) | {"results": "."}
    if not re.search(r"figure|sub-(fig|timed)|clean|--list|--report", " ".join(extra)):
        del snapshot["figures"]  # which keeps their rules and their scans out of the plan
    write_json(SNAPSHOT, snapshot)
    from msdwi.cli.execute import execute, parse  # after the checks, which need not wait for Snakemake's import

    parser, options = parse(words)
    if (options.config and not theirs.config) or (options.configfile and not theirs.configfile):
        raise InputError("the profile", "sets `config` or `configfile`; give those on the command line")
    options.config, options.configfile = None, [SNAPSHOT]
    return execute(plan, parser, options)
