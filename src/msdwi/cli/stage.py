"""`msdwi stage`: run one of the workflow's jobs. A stage's options are its function's parameters."""

import argparse
import gc
import inspect
import json
import logging
import os
import resource
import shlex
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import is_dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from msdwi import paper
from msdwi.cli.console import start_logging
from msdwi.errors import InputError, describe_error
from msdwi.files import write_text
from msdwi.io.layout import ScanPaths
from msdwi.settings.base import build
from msdwi.study.lock import join

STAGES = {
    "simulate": "simulate.stage:simulate_stage",
    "simulate-single-shot": "simulate.stage:single_shot_stage",
    "inspect": "study.stages:inspect_stage",
    "pairing": "preprocess.distortion.pairing:pairing_stage",
    "convert": "study.stages:convert_stage",
    "import": "io.raw.nifti:import_stage",
    "calibrate": "study.stages:calibrate_stage",
    "reconstruct": "study.stages:reconstruct_stage",
    "preview": "study.stages:preview_stage",
    "assemble": "study.stages:assemble_stage",
    "field": "preprocess.distortion.field:field_stage",
    "preprocess": "preprocess.stage:preprocess_stage",
    "check-gradients": "models.gradient_check:check_stage",
    "tensor": "models.stages:tensor_stage",
    "diffusivity": "models.stages:diffusivity_stage",
    "qball": "models.stages:qball_stage",
    "compare": "models.comparison:compare_stage",
    "report": "report.stages:report_stage",
    "study": "report.table:study_stage",
    "export": "study.export:export_stage",
    "describe-export": "study.export:describe_export_stage",
    **paper.STAGES,
}
LATE_IMPORTS = {  # what a stage would import only as it works, and so in each of its jobs and forked workers anew
    "inspect": ("msdwi.pipeline.describe", "msdwi.io.raw.mrd.reader"),
    "convert": ("msdwi.convert.converter", "scipy.fft", "scipy.optimize"),
    "calibrate": ("msdwi.calibration.scan", "scipy.fft", "scipy.optimize"),
    "reconstruct": ("msdwi.pipeline.slices", "numpy.fft", "numpy.ma"),
    "assemble": ("msdwi.pipeline.assemble",),
    "tensor": ("msdwi.models.tensor",),
    "qball": ("msdwi.models.qball",),
    "report": ("msdwi.report.glyphs", "matplotlib.backends.backend_agg"),
}
log = logging.getLogger(__name__)


def _settings(section: Any, text: str) -> Any:
    return build(section, json.loads(text), "settings")


def _add_option(parser: argparse.ArgumentParser, parameter: inspect.Parameter) -> None:
    flag = f"--{parameter.name.replace('_', '-')}"
    kind = parameter.annotation
    if kind is ScanPaths:
        scan = partial(ScanPaths, Path())
        parser.add_argument("--scan", dest=parameter.name, type=scan, required=True, help="such as sub-01_ses-a")
        parser.add_argument("--works-as", help="for the first of several runs: the scan whose work folder it has")
    elif isinstance(kind, type) and is_dataclass(kind):
        parser.add_argument(flag, type=partial(_settings, kind), default=kind(), help="settings, as JSON")
    else:
        optional = get_origin(kind) is UnionType
        plain = get_args(kind)[0] if optional else kind
        default = None if parameter.default is parameter.empty else parameter.default
        required = not optional and default is None
        if get_origin(plain) is list:
            parser.add_argument(flag, type=get_args(plain)[0], nargs="*", required=required)
        else:
            convert = (lambda text: text.lower() == "true") if plain is bool else plain
            parser.add_argument(flag, type=convert, default=default, required=required)


def load(name: str) -> Callable[..., None]:
    """Imports make many objects and no garbage, so the collector need not look at them, now or later."""
    for library in ("OMP", "OPENBLAS", "MKL"):  # stages with threads run their own pools
        os.environ[f"{library}_NUM_THREADS"] = "1"
    module, function = STAGES[name].split(":")
    gc.disable()
    for other in LATE_IMPORTS.get(name, ()):
        import_module(other)
    stage: Callable[..., None] = getattr(import_module(f"msdwi.{module}"), function)
    gc.freeze()
    gc.enable()
    return stage


def cpu_seconds() -> float:
    """Of this process and of its workers that have ended."""
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + workers.ru_utime + workers.ru_stime


def peak_mb() -> float:
    """Linux's own count leaves out what the process inherited from Snakemake; `getrusage` does not."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes, on macOS


def run_stage(name: str, words: list[str]) -> int:
    started = time.monotonic() - time.process_time()  # with the interpreter's own start
    stage = load(name)
    parser = argparse.ArgumentParser(
        f"msdwi stage {name}", description=stage.__doc__, epilog="Run it in the results folder."
    )
    parser.add_argument("--log", type=Path)
    parser.add_argument("--receipt", type=Path, help="where to write the next, once the job is done")
    parser.add_argument("--recipe", default="")
    parameters = inspect.signature(stage).parameters
    for parameter in parameters.values():
        _add_option(parser, parameter)
    if "threads" not in parameters:
        parser.add_argument("--threads", dest="unused", help=argparse.SUPPRESS)
    arguments = vars(parser.parse_args(words))
    arguments.pop("unused", None)
    receipt, recipe = arguments.pop("receipt"), arguments.pop("recipe")
    if works_as := arguments.pop("works_as", None):
        arguments["paths"] = replace(arguments["paths"], works_as=works_as)
    scans = [value.name for value in arguments.values() if isinstance(value, ScanPaths)]
    start_logging(" ".join([*scans[:1], name]), arguments.pop("log"))
    log.debug("msdwi stage %s", shlex.join([name, *words]))
    try:
        with join(Path()) or nullcontext():
            stage(**arguments)
            if receipt:
                write_text(receipt, recipe)
    except (InputError, OSError, MemoryError) as error:
        log.error(describe_error(error))
        return 1
    except Exception as error:
        log.error("a fault in msdwi itself (%r); please report it with this job's log", error)
        log.debug("where it happened:", exc_info=True)
        return 1
    finally:
        with suppress(OSError):
            sys.stdout.flush()
    level = logging.DEBUG if name == "reconstruct" else logging.INFO  # the slices report their progress together
    log.log(level, "done: %.2f s, %.2f s of CPU, %d MB at most", time.monotonic() - started, cpu_seconds(), peak_mb())
    return 0
