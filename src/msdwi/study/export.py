"""The target `bids`: the reconstructed series as a raw BIDS dataset, for other pipelines to correct and fit."""

import re
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
from isal import igzip

from msdwi import __version__
from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.files import atomic, read_json, write_json
from msdwi.io.layout import REVERSED, SINGLE_SHOT, ScanPaths, beside
from msdwi.io.series import FORMAT_VERSION

FOLDER = Path("bids")  # in the results
DESCRIPTION = FOLDER / "dataset_description.json"
_OURS = re.compile(r".*_acq-(main|singleshot)(_dir-reversed)?(_run-\d+)?_(dwi|epi)\.(nii\.gz|json|bval|bvec)")
NEEDED_FOR_FMAP = {"PhaseEncodingDirection": "phase_encoding_direction", "TotalReadoutTime": "total_readout_time_s"}


@dataclass(frozen=True)
class ExportedSeries:
    """A run, a single-shot scan or a reversed scan, and its BIDS name.

    Each has an `acq` label, even alone. By BIDS's inheritance, a series without one would lend its sidecar and its
    gradient table to the single-shot scan.
    """

    scan: ScanPaths  # of the subject and session
    name: str  # in the results

    @property
    def recon(self) -> Path:
        return replace(self.scan, name=self.name).recon

    @property
    def acq(self) -> str:
        return "singleshot" if SINGLE_SHOT in self.name else "main"

    @property
    def run(self) -> str:
        return "".join(re.findall(r"_run-\d+", self.name))

    @property
    def is_reversed(self) -> bool:
        return REVERSED in self.name.replace("singleshot", "")

    @property
    def file(self) -> str:
        ending = f"_dir-reversed{self.run}_epi" if self.is_reversed else f"{self.run}_dwi"
        return f"{self.scan.name}_acq-{self.acq}{ending}.nii.gz"

    def reversed_among(self, everything: list["ExportedSeries"]) -> "ExportedSeries | None":
        """A series' own reversed scan, or else that of its whole scan."""
        found = {one.run: one for one in everything if one.is_reversed and one.acq == self.acq}
        return found.get(self.run) or found.get("")


def _sidecar(series: ExportedSeries) -> dict[str, Any]:
    """The reconstruction's, with BIDS's names and meanings."""
    sidecar = read_json(beside(series.recon, ".json"), FORMAT_VERSION)
    for key in ("SkullStripped", "GeneratedBy"):  # BIDS has them for derivatives and for datasets
        sidecar.pop(key, None)
    if "InPlaneAcceleration" in sidecar:
        sidecar["ParallelReductionFactorInPlane"] = sidecar.pop("InPlaneAcceleration")
    if "RepetitionTime" in sidecar and sidecar["SourceFormat"] != "nifti":  # a raw file's is the time between shots
        sidecar["RepetitionTimeExcitation"] = sidecar["RepetitionTime"]
        sidecar["RepetitionTime"] = round(sidecar["RepetitionTime"] * sidecar["NumberShots"] * sidecar["Averages"], 6)
    return sidecar


def _links(series: ExportedSeries, everything: list[ExportedSeries]) -> dict[str, Any]:
    """The keys that tie a reversed scan to its series. The field is estimated from both, so both identify it."""
    backward = series.reversed_among(everything)
    if backward is None:
        return {}
    identifier = re.sub(r"[_-]", "", f"pepolar{backward.name}")
    if not series.is_reversed:
        return {"B0FieldIdentifier": identifier, "B0FieldSource": identifier}
    folder = Path(*Path(series.scan.folder).parts[1:], "dwi")  # from the subject's
    served = (one for one in everything if not one.is_reversed and one.reversed_among(everything) == series)
    return {"B0FieldIdentifier": identifier, "IntendedFor": [f"{folder}/{one.file}" for one in served]}


def _require_encoding(series: ExportedSeries, sidecar: dict[str, Any]) -> None:
    for key, setting in NEEDED_FOR_FMAP.items():
        if key not in sidecar:
            where = "its input's sidecar" if series.acq == "singleshot" else f"the setting acquisition.{setting}"
            raise InputError(series.recon, f"has no {key}, which BIDS needs for a reversed scan; give it in {where}")


def _copy_image(source: Path, target: Path, volume_s: float | None) -> None:
    """The same voxels, with the time between volumes in the header, or else no unit of time."""
    with igzip.open(source) as read, target.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as written:
        header = nib.Nifti1Header(read.read(nib.Nifti1Header.sizeof_hdr))
        header["pixdim"][4] = volume_s or 1
        header.set_xyzt_units("mm", "sec" if volume_s else "unknown")
        written.write(header.binaryblock)
        shutil.copyfileobj(read, written, 1 << 20)


def require_ours(results: Path, folder: str | None = None) -> None:
    """Refuse to write over another dataset, or to replace a scan's folders if the user has put files there."""
    description = results / DESCRIPTION
    if description.exists() and "msdwi" not in str(read_json(description).get("GeneratedBy")):
        raise InputError(description, "describes a dataset that msdwi did not write; choose another results folder")
    for kind in ("dwi", "fmap") if folder else ():
        for path in sorted((results / FOLDER).glob(f"{folder}/{kind}/[!.]*")):
            if not _OURS.fullmatch(path.name):
                raise InputError(path, "is not msdwi's, and the export would delete it; move it out of that folder")


def export_stage(paths: ScanPaths, parts: list[str], has_fieldmap: bool = False) -> None:
    """Write a scan's folders dwi/ and fmap/ anew. `parts` name its runs, single-shot scan and reversed scans."""
    everything = [ExportedSeries(paths, name) for name in parts]
    sidecars = [_sidecar(series) | _links(series, everything) for series in everything]
    for series, sidecar in zip(everything, sidecars, strict=True):
        if "B0FieldIdentifier" in sidecar:
            _require_encoding(series, sidecar)
        if "ReversedVolumes" in sidecar:
            cause = "BIDS has one PhaseEncodingDirection for a file, so split off its ReversedVolumes before use"
            Notes(warnings=[f"{series.file} has volumes of both phase encodings. {cause}."]).show()
        if not series.is_reversed:
            sidecar["MultipartID"] = series.acq  # runs belong together, and the single-shot scan apart from them
    if has_fieldmap:
        Notes(warnings=["The field map is not exported: BIDS needs its magnitude image, which msdwi lacks."]).show()
    folder = paths.results / FOLDER / paths.folder
    with atomic(folder / "dwi") as dwi, atomic(folder / "fmap") as fmap:
        dwi.mkdir()
        fmap.mkdir()
        for series, sidecar in zip(everything, sidecars, strict=True):
            image = (fmap if series.is_reversed else dwi) / series.file
            _copy_image(series.recon, image, sidecar.get("RepetitionTime"))
            write_json(beside(image, ".json"), sidecar)
            for suffix in (".bval", ".bvec"):
                shutil.copyfile(beside(series.recon, suffix), beside(image, suffix))


def describe_export_stage() -> None:
    """Write the exported dataset's description."""
    content = {
        "Name": "Diffusion series reconstructed by msdwi",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": "msdwi", "Version": __version__}],
    }
    write_json(DESCRIPTION, content)
