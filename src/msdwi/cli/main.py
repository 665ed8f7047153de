"""The command line. Each command imports what it needs only once it is chosen."""

import argparse
import logging
import os
import sys
import textwrap
from pathlib import Path
from typing import NoReturn

from msdwi import __version__
from msdwi.cli.console import STOPPED, start_logging
from msdwi.cli.stage import STAGES, run_stage
from msdwi.errors import InputError, describe_error

_START = """\
start here:
  msdwi inspect scan.h5                          see what msdwi understands of a file
  msdwi run scan.h5 --subject 01 --results out   take it to tensors, ODFs and a report
  msdwi init study                               start a study of several scans
  msdwi run --config study/config.yaml           run that study
"""
_RUN = """\
Words after -- go to Snakemake. The targets are:
  reconstruct   raw data to a NIfTI series
  preprocess    and correct motion, eddy currents and distortion
  all           and fit tensors and ODFs, and write the report (the default)
  bids          the reconstructed series as a raw BIDS dataset
  figures       the paper's figures and table
  clean         delete the converted k-space of reconstructed scans

examples:
  msdwi run meas.dat --subject 01 --results out --bval dwi.bval --bvec dwi.bvec
  msdwi run scan.h5 --subject 01 --results out --cores 8 -- reconstruct
  msdwi run ap.h5 --reversed pa.h5 --subject 01 --results out
  msdwi run --config study/config.yaml --profile slurm --account lab --partition short

If a run is stopped, repeat the command: it goes on from where it was.
"""


def _count(text: str) -> str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero, or 'all'")
    return text


def _add_scan_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bval", type=Path, metavar="FILE", help="b-values; by default beside INPUT or in its header")
    parser.add_argument("--bvec", type=Path, metavar="FILE", help="directions: FSL, MRtrix .b, tensor.dat or .dvs")
    parser.add_argument("--calibration-scan", type=Path, metavar="FILE", help="a separate raw scan for the coil maps")
    parser.add_argument("--noise-scan", type=Path, metavar="FILE", help="a separate raw scan of the coils' noise")
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as `msdwi init` writes them")


def _parser() -> argparse.ArgumentParser:
    verbatim = argparse.RawDescriptionHelpFormatter
    about = "Raw multi-shot diffusion EPI to tensors and ODFs."
    parser = argparse.ArgumentParser("msdwi", description=about, epilog=_START, formatter_class=verbatim)
    parser.add_argument("--version", action="version", version=f"msdwi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    formats = "ISMRMRD, Siemens twix, an array (.mat, .npy, .npz, .cfl) with its sidecar, or a NIfTI series"

    run = commands.add_parser(
        "run", help="run the workflow on a scan or a study", epilog=_RUN, formatter_class=verbatim
    )
    run.add_argument("input", nargs="?", type=Path, metavar="INPUT", help=f"{formats}; omit it to run --config's scans")
    run.add_argument("--subject", metavar="LABEL", help="letters and digits, such as 01")
    run.add_argument("--session", metavar="LABEL")
    run.add_argument("--results", type=Path, metavar="DIR", help="where everything is written (default: results)")
    run.add_argument("--cores", type=_count, metavar="N", help="default: all")
    _add_scan_options(run)
    run.add_argument("--reversed", type=Path, metavar="FILE", help="a scan with the opposite phase encoding")
    run.add_argument("--fieldmap", type=Path, metavar="FILE", help="or a measured field map in Hz, as NIfTI")
    run.add_argument("--mask", type=Path, metavar="FILE", help="your own brain mask, as NIfTI")
    run.add_argument("--single-shot", type=Path, metavar="FILE", help="a single-shot scan to compare with")
    run.add_argument("--single-shot-reversed", type=Path, metavar="FILE", help="its own reversed scan")
    run.add_argument("--single-shot-calibration-scan", type=Path, metavar="FILE", help="and its calibration scan")
    cluster = run.add_argument_group("servers and clusters")
    cluster.add_argument("--profile", metavar="NAME", help="server, slurm, generic, or a Snakemake profile's folder")
    cluster.add_argument("--account", help="Slurm's account")
    cluster.add_argument("--partition", help="Slurm's partition")
    cluster.add_argument("--submit", metavar="COMMAND", help="the generic profile's submit command")

    inspect = commands.add_parser("inspect", help="print what is understood and assumed of a file")
    inspect.add_argument("input", type=Path, metavar="INPUT", help=formats)
    _add_scan_options(inspect)

    init = commands.add_parser("init", help="start a study: a commented config and a scan sheet")
    init.add_argument("folder", type=Path, metavar="DIR")

    stage = commands.add_parser("stage", help="repeat one job by hand, as the first line of its log gives it")
    stage.add_argument("name", choices=STAGES, metavar="NAME", help=", ".join(STAGES))
    stage.add_argument("options", nargs=argparse.REMAINDER, help="see `msdwi stage NAME --help`")
    return parser


def _inspect(given: argparse.Namespace) -> None:
    from msdwi.models.requirements import skipped_fits, unmet_settings
    from msdwi.pipeline.describe import describe
    from msdwi.recon.methods import require_method
    from msdwi.report.summary import summary
    from msdwi.study.config import load_config

    config = load_config([given.config] if given.config else [])
    reading = config.convert, config.gradients, given.bval, given.bvec, config.acquisition
    found = describe(given.input, *reading, calibration_scan=given.calibration_scan, noise_scan=given.noise_scan)
    print(summary(found, config.convert))
    if found.scan.acquisition:
        require_method(config.reconstruct.method, found.scan.acquisition.bands, given.input)
    limits = skipped_fits(found.bvals, found.gradients).sentences
    limits += unmet_settings(found.bvals, found.gradients, config.fit)
    if limits:
        print("\nFits", *(textwrap.fill(f"- {limit}", 100, subsequent_indent="  ") for limit in limits), sep="\n")


def _dispatch(words: list[str]) -> int:
    split = words.index("--") if "--" in words and words[0] == "run" else len(words)
    given = _parser().parse_args(words[:split] or ["--help"])
    if given.command == "stage":
        status = run_stage(given.name, given.options)
        logging.shutdown()
        os._exit(status)  # unloading the libraries would cost a tenth of a second in each of thousands of jobs
    if given.command == "run":
        from msdwi.cli.run import run

        return run(given, words[split + 1 :])
    if given.command == "init":
        from msdwi.study.template import start_study

        print(start_study(given.folder))
        return 0
    _inspect(given)
    return 0


def main() -> NoReturn:
    start_logging("msdwi")
    try:
        sys.exit(_dispatch(sys.argv[1:]))
    except (InputError, OSError) as error:
        logging.getLogger(__name__).error(describe_error(error))
        sys.exit(1)
    except KeyboardInterrupt:
        if sys.argv[1:2] == ["run"]:
            print(STOPPED, file=sys.stderr)
        sys.exit(130)
