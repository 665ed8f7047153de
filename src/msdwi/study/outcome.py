"""What a run says and tidies when it ends."""

import errno
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from textwrap import indent

from msdwi.errors import InputError, describe_error, printable
from msdwi.files import read_json, remove
from msdwi.io.layout import SINGLE_SHOT, beside
from msdwi.study.plan import Plan

MOST_LINES = 20
FULL_BYTES = 1 << 20
NO_MESSAGE = "ended without a message: it ran out of memory or time, was killed, or met a damaged file"


def messages_in(log: Path, level: str, since: float) -> list[str]:
    """The warnings or errors in a job's log, if it was written after `since`."""
    try:
        text = log.read_text("utf-8", "replace") if log.stat().st_mtime >= since else ""
    except OSError:
        return []
    return re.findall(rf"^\S+ {level} (.*)$", text, re.MULTILINE)


def _logged(plan: Plan, level: str, since: float) -> list[str]:
    """Those of all the jobs, wherever they ran."""
    logs = sorted((plan.results / "logs").rglob("*.log"))
    return [message for log in logs for message in messages_in(log, level, since)]


def _shortened(messages: list[str]) -> list[str]:
    found = list(dict.fromkeys(messages))
    return found[:MOST_LINES] + ([f"and {len(found) - MOST_LINES} more"] if len(found) > MOST_LINES else [])


def _outdated(plan: Plan) -> list[str]:
    """Later stages' results that a shorter target left behind."""
    found = []
    for name in plan.scans:
        paths = plan.paths(name)
        recon = plan.paths(plan.runs(name)[-1]).recon
        chain = [path for path in (recon, paths.preproc, paths.tensor("fa"), paths.report) if path.exists()]
        for earlier, later in pairwise(chain):
            if later.stat().st_mtime < earlier.stat().st_mtime:
                found.append(f"{name}: {later.name} and what follows it are out of date; run the target `all`.")
                break
    return found


def _outputs(plan: Plan) -> list[str]:
    paths = plan.paths(plan.scans[0])
    named = {
        "picture": paths.overview,
        "report": paths.report,
        "reconstructed": plan.paths(plan.runs(paths.name)[0]).recon,
        "field": paths.field,
        "corrected": paths.preproc,
        "tensor maps": paths.tensor("fa"),
        "diffusivity": paths.mean_diffusivity,
        "ODFs": paths.qball("odf"),
        "comparison": paths.comparison,
        "QC table": plan.results / "qc.tsv",
        "QC page": plan.results / "qc.html",
        "BIDS dataset": plan.results / "bids",
        "figures": plan.results / "figures",
    }
    lines = [f"{label:<14} {path}" for label, path in named.items() if path.exists()]
    return lines + ([f"and likewise for {len(plan.scans) - 1} more scans"] if lines and len(plan.scans) > 1 else [])


def disk_is_full(results: Path) -> OSError | None:
    return OSError(errno.ENOSPC, "", results) if shutil.disk_usage(results).free < FULL_BYTES else None


def _causes(plan: Plan, since: float, known: Sequence[str]) -> list[str]:
    causes = _shortened([*_logged(plan, "ERROR", since), *known])
    if full := disk_is_full(plan.results):  # then the jobs could not write their logs either
        causes.append(describe_error(full))
    return [f"error: {cause}" for cause in causes or [f"A job {NO_MESSAGE}."]]


def _section(title: str, lines: list[str]) -> str:
    return printable(f"\n{title}:\n" + indent("\n".join(lines), "  ") + "\n") if lines else ""


def warnings_section(plan: Plan, since: float) -> str:
    """The warnings of the jobs that ran after `since`, under a heading; empty if there are none."""
    warnings = _shortened(_logged(plan, "WARNING", since)) + _outdated(plan)
    return _section("Warnings", [f"warning: {warning}" for warning in warnings])  # people search logs for that word


def closing_words(plan: Plan, since: float, *, failed: bool, causes: Sequence[str] = ()) -> str:
    """The warnings, then the outputs or why the run failed. `causes` are those that may be in no job's log."""
    if failed:
        last = _section(f"Failed (the logs are in {plan.results / 'logs'})", _causes(plan, since, causes))
    else:
        last = _section("Outputs", _outputs(plan))
    return (warnings_section(plan, since) + last).rstrip("\n")


def _left_over(plan: Plan, name: str) -> list[Path]:
    """Maps of an earlier run that the scan's corrected series does not give, and that would pass for its own."""
    paths = plan.paths(name)
    steps = read_json(beside(paths.preproc, ".json"))["Preprocessing"]
    found = [replace(paths, name=run).noise_map for run in {name, *plan.runs(name)} - {*steps["DenoisedRuns"]}]
    found += [] if steps["SusceptibilityCorrected"] else [paths.field]
    found += [replace(paths, name=run["Name"]).field for run in steps["Runs"][1:] if not run["OwnField"]]
    skipped = plan.skipped(name)
    kinds: dict[str, object] = {"model-tensor_": skipped.tensor, "model-qball_": skipped.qball}
    kinds |= {"model-adc_": skipped.diffusivity or not skipped.tensor}
    kinds |= dict.fromkeys(["desc-comparison_", "acq-singleshot_desc-aligned_"], skipped.comparison)
    files = [file for image in found for file in (image, beside(image, ".json"))]
    files += [file for kind in kinds if kinds[kind] for file in paths.preproc.parent.glob(f"{name}_{kind}*")]
    return [file for file in files if file.exists() and file.stat().st_mtime <= paths.preproc.stat().st_mtime]


def _status(plan: Plan, name: str) -> str:
    """A scan is done if none of its jobs has run since its row was written."""
    paths = plan.paths(name)
    written = paths.qc.stat().st_mtime if paths.qc.exists() else 0
    logs = [log for part in {name, *plan.all_parts(name)} for log in plan.paths(part).log("").parent.glob("*.log")]
    if any(messages_in(log, "ERROR", written) for log in [*logs, plan.results / "logs" / f"{name}_report.log"]):
        return "failed"
    return "done" if written and all(log.stat().st_mtime <= written for log in logs) else "unfinished"


def conclude(plan: Plan, *, failed: bool) -> None:
    """What no job may do, since the files are other rules'."""
    from msdwi.report.table import write_study

    for name in [*plan.scans, *(name + SINGLE_SHOT for name in plan.scans if plan.compared(name))]:
        with suppress(OSError, KeyError, InputError):  # it has no corrected series, or an earlier release's
            for file in _left_over(replace(plan, wait_for=str), name):
                remove(file)
    if failed and (tables := sorted(plan.results.glob("qc/sub-*.tsv"))):  # one scan has kept the others from the table
        with suppress(OSError):  # the run may have failed on a full disk
            write_study(tables, {name: _status(plan, name) for name in plan.scans}, plan.results / "qc.tsv")


def remove_kspace(plan: Plan) -> None:
    """Delete the converted k-space of the scans that are reconstructed, and the unpacked series that 0.2.0 kept."""
    for paths in map(plan.paths, plan.sources):
        with suppress(FileNotFoundError):
            if paths.recon.stat().st_mtime >= paths.kspace.stat().st_mtime:
                remove(paths.kspace)
        remove(paths.work("unpacked"))
