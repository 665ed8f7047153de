"""What made the results: versions, settings and the identity of each input."""

import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from msdwi import __version__
from msdwi.files import identity, write_json, write_text
from msdwi.io.layout import SINGLE_SHOT
from msdwi.study.plan import Plan, image_files

FORMAT_VERSION = 1
NOT_IN_BIDS = """\
/work
/logs
/qc
/simulated
/figures
/bids
/qc.tsv
/*.html
/*_overview.png
*_dwimap.*
*_dwiref.*
*_desc-susceptibility_fieldmap.*
*_provenance.json
*_desc-gradientcheck_qc.json
*_desc-comparison_stats.*
*_desc-recon_residuals.tsv
*_desc-preproc_residuals.tsv
*_desc-recon_shots.tsv
*_desc-recon_poses.tsv
*_desc-dropout_slices.tsv
*_desc-motion_timeseries.tsv
*_dwi.b
# BIDS's schema allows these two beside a raw series, but not yet beside a derived one.
*_dwi.bval
*_dwi.bvec
"""
LIBRARIES = ("snakemake", "numpy", "scipy", "numba", "dipy", "nibabel", "h5py", "ismrmrd", "twixtools")


def scan_settings(plan: Plan, name: str) -> dict[str, Any]:
    """The config's sections as they apply to one scan."""
    convert, gradients = plan.reading(name)
    sections: dict[str, Any] = {"convert": convert, "gradients": gradients, "acquisition": plan.acquisition(name)}
    sections |= {key: getattr(plan.config, key) for key in ("reconstruct", "preprocess", "fit")}
    settings = {key: asdict(section) for key, section in sections.items()}
    settings["convert"]["caipi_shift"] = plan.caipi_shift(name)
    if gradients.reference:
        settings["gradients"]["reference"] = Path(gradients.reference).name
    if plan.sources[name].simulated and name in plan.scans:
        settings["simulate"] = asdict(plan.config.simulate)
    for run in plan.runs(name)[1:]:
        own = scan_settings(plan, run)
        settings |= {f"{run} {key}": values for key, values in own.items() if values != settings[key]}
    return settings


def _inputs(plan: Plan, name: str) -> dict[Path, str]:
    """The files behind a scan's corrected series, and the role of each."""
    inputs: dict[Path, str] = {}
    for part in plan.parts(name):
        label = "reversed" if plan.sources[part].is_reversed else part.removeprefix(name).lstrip("_")
        inputs |= {path: f"{label} {role}".strip() for path, role in plan.inputs(part).items()}
    source = plan.sources[name]
    return (
        inputs
        | dict.fromkeys(image_files(source.mask), "mask")
        | dict.fromkeys(image_files(source.fieldmap), "field map")
    )


def basis(plan: Plan, name: str) -> list[Any]:
    """Changes when the record would."""
    source = plan.sources[name]
    images = [plan.image_stamps(image) for image in (source.mask, source.fieldmap)]
    return [scan_settings(plan, name), *map(plan.stamps, plan.all_parts(name)), *images]


def write_provenance(plan: Plan, name: str) -> None:
    """Inputs are named without their folders, which often carry a person's name."""
    source = plan.sources[name]
    inputs = _inputs(plan, name)
    if plan.compared(name):
        inputs |= {path: f"single-shot {role}" for path, role in _inputs(plan, name + SINGLE_SHOT).items()}
    versions = {"msdwi": __version__, "python": platform.python_version()}
    content = {
        "FormatVersion": FORMAT_VERSION,
        "Simulated": source.simulated,
        "Versions": versions | {library: version(library) for library in LIBRARIES},
        "Settings": scan_settings(plan, name),
        "Inputs": [{"Role": role} | identity(plan.results / path) for path, role in inputs.items()],
    }
    write_json(plan.paths(name).provenance, content)


def write_dataset_description(results: Path) -> None:
    generator = {"Name": "msdwi", "Version": __version__}
    content = {
        "Name": "msdwi results",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [generator],
    }
    write_json(results / "dataset_description.json", content)
    write_text(results / ".bidsignore", NOT_IN_BIDS)
