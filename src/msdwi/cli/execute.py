"""Running Snakemake in this process, and saying how it ended."""

import argparse
import io
import logging
import re
import sys
import time
from contextlib import ExitStack, redirect_stderr

from snakemake.cli import args_to_api, parse_args
from snakemake.settings.enums import Quietness

from msdwi.cli import batch, slurm
from msdwi.cli.console import STOPPED, Unfailing
from msdwi.cli.display import clock
from msdwi.cli.watch import PLUGIN, Stop, watching
from msdwi.errors import InputError, printable
from msdwi.study import outcome
from msdwi.study.plan import Plan

DEFAULT_RATE = 100, 1  # Snakemake's: jobs, in so many seconds


def parse(words: list[str]) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    """Snakemake names its profiles as it parses, which is of interest only if that fails."""
    said = io.StringIO()
    try:
        with redirect_stderr(said):
            return parse_args(words)  # type: ignore[no-any-return]
    except SystemExit as ending:
        if not ending.code:
            raise
        cause = said.getvalue().strip().rpartition("\n")[2]
        raise InputError("Snakemake's options", cause.rpartition("error: ")[2]) from None
    except Exception as error:
        raise InputError("Snakemake's options", str(error)) from None


def _wants_own_account(options: argparse.Namespace) -> bool:
    """Whether the user has asked for Snakemake's messages, or for silence."""
    silent = {Quietness.ALL, Quietness.PROGRESS} & set(options.quiet or ())
    talkative = ("dryrun", "verbose", "printshellcmds", "debug", "debug_dag", "show_failed_logs", "logger")
    return bool(silent) or any(getattr(options, name) for name in talkative)


def _lift_rate_limit(options: argparse.Namespace) -> None:
    """It spares a cluster's scheduler. Its timers multiply with the jobs, and each weighs all the waiting jobs anew."""
    limit = options.max_jobs_per_timespan
    if options.executor in (None, "local") and limit and (limit.max_jobs, limit.timespan) == DEFAULT_RATE:
        options.max_jobs_per_timespan = None


def _follow_cluster_jobs(plan: Plan, options: argparse.Namespace, stack: ExitStack) -> None:
    """Give the executors our own account of their jobs, unless the user has a status command of their own."""
    if options.executor in (None, "local", "touch") or options.dryrun:
        return
    submit = options.cluster_generic_submit_cmd if options.executor == "cluster-generic" else None
    is_ours = isinstance(submit, str) and not isinstance(options.cluster_generic_status_cmd, str)
    folder = str(plan.results.resolve())
    if re.search(r'[$`"\\]', repr(folder)[1:-1]) and not (is_ours and repr(folder) == f"'{folder}'"):
        raise InputError(folder, "has characters that Snakemake would hand to a shell unquoted; choose another folder")
    if is_ours:
        commands = batch.prepare(str(submit), options.latency_wait)
        options.cluster_generic_submit_cmd, options.cluster_generic_status_cmd = commands
        stack.callback(batch.cancel_unfinished)
    elif options.executor == "slurm":
        stack.enter_context(slurm.truthful_states())
    if "slices" not in options.group_components and options.group_components:  # the user's replaced the profile's
        options.group_components["slices"] = batch.SLICES_A_JOB


def _snakemake(parser: argparse.ArgumentParser, options: argparse.Namespace) -> tuple[bool, list[str]]:
    """Whether it succeeded, and any cause of failure that did not pass through its logger."""
    try:
        return args_to_api(options, parser), []
    except KeyboardInterrupt:
        return False, []
    except SystemExit as ending:
        return not ending.code, [ending.code] if isinstance(ending.code, str) else []
    except Exception as error:
        return False, [str(error)]


def _watched(
    plan: Plan, parser: argparse.ArgumentParser, options: argparse.Namespace, stop: Stop
) -> tuple[bool, list[str]]:
    """Run with the display. Returns whether it succeeded, and the closing words."""
    options.logger = [PLUGIN]
    with watching(stop) as watcher:
        succeeded, causes = _snakemake(parser, options)
    causes = watcher.causes() + causes
    since = watcher.started - 1
    if stop.signal:
        return False, [outcome.warnings_section(plan, since)]
    if not watcher.is_run:
        return succeeded, watcher.messages + causes
    if not succeeded:
        return False, [outcome.closing_words(plan, since, failed=True, causes=causes)]
    took = f"Finished in {clock(time.time() - watcher.started)}."
    first = took if watcher.has_jobs else "Nothing to be done: the results are up to date."
    return True, [first, outcome.closing_words(plan, since, failed=False)]


def execute(plan: Plan, parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    """Run Snakemake with these options in the current folder, the plan's results. Returns the exit status."""
    sys.stderr = Unfailing(sys.stderr)
    stack = ExitStack()
    _follow_cluster_jobs(plan, options, stack)
    _lift_rate_limit(options)
    stop = Stop()
    stop.listen()
    logging.getLogger("snakemake.logging").addFilter(stop)
    try:
        if _wants_own_account(options):
            succeeded, last_words = _snakemake(parser, options)
            if not succeeded and (full := outcome.disk_is_full(plan.results)):  # it may not have reached its hooks
                raise full
        else:
            succeeded, last_words = _watched(plan, parser, options, stop)
    except KeyboardInterrupt:
        succeeded, last_words = False, []
    finally:
        stack.close()
    for text in filter(None, [*last_words, STOPPED if stop.signal else ""]):
        print(printable(text), file=sys.stderr)
    return 128 + stop.signal if stop.signal else int(not succeeded)
