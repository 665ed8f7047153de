# The plan of the run, and the helpers that the rules share.
#
# A rule's `options` are its stage's arguments. They and its `stamp` are parameters, so a change in either runs the
# job again. Raw files are not Snakemake inputs, since a missing one would stop every scan: the stamp stands for them.

import functools
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

from snakemake.utils import min_version

from msdwi import __version__ as VERSION
from msdwi.data.scan import Description
from msdwi.errors import InputError, describe_error
from msdwi.data.shells import is_b0
from msdwi.io.layout import ScanPaths
from msdwi.study import lock, outcome, provenance, resources, snakemake_internals
from msdwi.study.config import load_config
from msdwi.study.plan import SIMULATED, STAGE, Plan, options

min_version("9.27")


def or_exit(action):
    try:
        return action()
    except (InputError, OSError) as error:
        sys.exit(f"msdwi: error: {describe_error(error)}")


def read_plan():
    """From `msdwi run`, or else from the config files, read again here for their paths' sake."""
    if "plan" in config:
        return Plan.load(Path(config["plan"]))
    files, overrides = snakemake_internals.given_config(workflow)
    default = Path("config/config.yaml")
    plan = Plan.from_config(load_config([default] * default.exists() + files, overrides))
    plan.results.mkdir(parents=True, exist_ok=True)
    return plan


STARTED = time.time() - 1
PLAN = or_exit(read_plan)
CONFIG = PLAN.config


workdir: PLAN.results


os.chdir(PLAN.results)  # `workdir` yields to --directory


class Pattern(ScanPaths):
    """A scan's paths, with wildcards."""

    folder = "{folder}"


SCAN = Pattern(Path(), "{scan}")


wildcard_constraints:
    folder=r"sub-[A-Za-z0-9]+(/ses-[A-Za-z0-9]+)?",
    scan=r"sub-[A-Za-z0-9]+(_ses-[A-Za-z0-9]+)?(_run-\d+|_acq-singleshot|_acq-reversed|_acq-singleshotreversed)?",
    index=r"\d+",


def each_scan(patterns, names=PLAN.scans):
    scans = [PLAN.sources[name].paths for name in names]
    return [str(pattern).format(folder=scan.folder, scan=scan.name) for scan in scans for pattern in patterns]


def source(wildcards):
    return PLAN.sources[wildcards.scan]


def made_here(wildcards):
    """The input file, if the workflow itself makes it."""
    return [source(wildcards).input] if source(wildcards).simulated else []


def _inspection(name):
    """The file of a scan's description. Whatever asks is put off until the scan and its companions are accepted.

    The pairing's own file is no job's input: a job whose list of inputs changes runs again, and a new run must not
    outdate the others.
    """
    whole = PLAN.sources[PLAN.sources[name].part_of or name]
    if PLAN.has_companions(whole.name):
        checkpoints.check_pairing.get(folder=whole.paths.folder, scan=whole.name)
    paths = PLAN.sources[name].paths
    return checkpoints.inspect.get(folder=paths.folder, scan=paths.work_name).output[0]


def inspected(wildcards):
    """The descriptions of the scan's runs, once they are there. Jobs wait for them, but are not outdated by them."""
    return [ancient(_inspection(name)) for name in PLAN.runs(wildcards.scan)]


def input_inspected(wildcards):
    """The same for the jobs that read one input, which must not depend on the scan's other runs."""
    return ancient(_inspection(wildcards.scan))


@functools.lru_cache(maxsize=4096)
def _description(path, modified):
    return Description.load(path)


def description_of(name):
    path = PLAN.sources[name].paths.description
    return _description(path, path.stat().st_mtime_ns)


def description(wildcards):
    return description_of(wildcards.scan)


def once_inspected(name):
    _inspection(name)
    return description_of(name)


def sized_scan(stage, wildcards):
    """The scan as that stage has it: from the correction on, with the volumes of all its runs."""
    scan = description(wildcards).scan
    if stage not in resources.JOINED:
        return scan
    return replace(scan, volumes=sum(description_of(name).scan.volumes for name in PLAN.runs(wildcards.scan)))


def need(of, wildcards, threads=1):
    """`of` is a fixed need, the name of a stage that works on one scan, or a function of the wildcards."""
    if isinstance(of, resources.Need):
        return of
    try:
        return of(wildcards) if callable(of) else resources.need(of, sized_scan(of, wildcards), CONFIG, threads)
    except FileNotFoundError:  # a dry run, before the scan's size is known
        return resources.SMALL


def memory(of=resources.SMALL):
    return lambda wildcards, attempt, threads: need(of, wildcards, threads).mem_mb(attempt)


def minutes(of=resources.SMALL):
    def runtime(wildcards, attempt):
        return need(of, wildcards).runtime(attempt)

    def seconds(wildcards):
        """For the time left. A fixed need is a limit, and says nothing of how long a job takes."""
        found = need(of, wildcards)
        return None if found in (of, resources.SMALL) else found.seconds

    runtime.seconds = seconds
    return runtime


def scans_that(are_nifti):
    """Those that have a reconstruction under their own name."""
    names = [name for name, scan in PLAN.sources.items() if scan.is_nifti == are_nifti and not scan.runs]
    return "|".join(names) or "(?!)"


def work_file(name):
    """An input function for a file of `ScanPaths` in the work folder, which a first run has under another name."""
    return lambda wildcards: getattr(source(wildcards).paths, name)


RECONSTRUCTION = options(settings=CONFIG.reconstruct)


def first_volume(wildcards, b0):
    """The input's first kept volume that is, or is not, b=0; the very first if there is none."""
    try:
        table = description(wildcards)
        return int(table.kept[(is_b0(table.bvals) == b0).argmax()])
    except FileNotFoundError:  # a dry run, before the table is known
        return 0


def block_of_slices(wildcards):
    return snakemake_internals.slice_group(workflow, wildcards.scan, int(wildcards.index))


onstart:
    snakemake_internals.outlive_console()
    or_exit(lambda: lock.claim(PLAN.results))
    Path("logs").mkdir(exist_ok=True)  # a scheduler may be told to write there before any job has


onsuccess:
    print(outcome.closing_words(PLAN, STARTED, failed=False), file=sys.stderr)


onerror:
    outcome.join_finished_scans()
    print(outcome.closing_words(PLAN, STARTED, failed=True), file=sys.stderr)
