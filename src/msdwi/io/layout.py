"""Where each file of a scan lives in a results folder. The rules and the stages both take their names from here."""

from dataclasses import dataclass
from pathlib import Path

TENSOR_MAPS = ("fa", "md", "ad", "rd", "v1", "colorfa", "diffusivity")
QBALL_MAPS = ("odf", "gfa", "fod", "peaks")
COMPARISON_MAPS = ("fa", "md", "angle", "peakcount", "regions")
SINGLE_SHOT = "_acq-singleshot"  # ends the name of the scan that another is compared with
REVERSED = "_acq-reversed"
SINGLE_SHOT_REVERSED = SINGLE_SHOT + "reversed"


def beside(image: Path, suffix: str) -> Path:
    """The file that shares an image's stem: beside("a.nii.gz", ".bval") is "a.bval"."""
    return image.with_name(Path(image.name.removesuffix(".gz").removesuffix(".bz2")).stem + suffix)


@dataclass(frozen=True)
class ScanPaths:
    results: Path
    name: str  # sub-01, sub-01_ses-a, sub-01_run-2, sub-01_acq-singleshot
    works_as: str = ""  # a first run keeps the work folder that it had as the only one, so it is not made again

    @property
    def folder(self) -> str:
        return "/".join(part for part in self.name.split("_") if part.startswith(("sub-", "ses-")))

    @property
    def single_shot(self) -> "ScanPaths":
        return type(self)(self.results, self.name + SINGLE_SHOT)

    @property
    def reversed(self) -> "ScanPaths":
        """The scan with the opposite phase encoding."""
        if self.name.endswith(SINGLE_SHOT):
            return type(self)(self.results, self.name.removesuffix(SINGLE_SHOT) + SINGLE_SHOT_REVERSED)
        return type(self)(self.results, self.name + REVERSED)

    @property
    def work_name(self) -> str:
        return self.works_as or self.name

    def dwi(self, ending: str) -> Path:
        return self.results / self.folder / "dwi" / f"{self.name}_{ending}"

    def work(self, name: str) -> Path:
        return self.results / "work" / self.folder / self.work_name / name

    def log(self, stage: str) -> Path:
        return self.results / "logs" / self.folder / self.name / f"{stage}.log"

    @property
    def description(self) -> Path:
        """What inspection found: a `Description`."""
        return self.work("scan.json")

    @property
    def paired(self) -> Path:
        """An empty file, written once the scan's runs, reversed scan and field map are known to go together."""
        return self.work("paired")

    @property
    def kspace(self) -> Path:
        """The folder of converted k-space: a `convert.store.Store`."""
        return self.work("kspace")

    @property
    def conversion(self) -> Path:
        """A copy of the store's manifest, which outlives the k-space."""
        return self.work("conversion.json")

    @property
    def calibration(self) -> Path:
        """The coil maps, and whatever else calibration found."""
        return self.work("calibration.npz")

    def reconstructed_slice(self, index: int | str) -> Path:
        return self.work(f"slices/{index}.npz")

    @property
    def preview(self) -> Path:
        """One slice's images before and after reconstruction, for the report: see `slices.Preview`."""
        return self.work("preview.npz")

    @property
    def recon(self) -> Path:
        return self.dwi("desc-recon_dwi.nii.gz")

    @property
    def residuals(self) -> Path:
        """Columns: slice, volume, residual (data residual over the noise), converged."""
        return self.dwi("desc-recon_residuals.tsv")

    @property
    def shot_table(self) -> Path:
        return self.dwi("desc-recon_shots.tsv")

    @property
    def poses(self) -> Path:
        return self.dwi("desc-recon_poses.tsv")

    @property
    def field(self) -> Path:
        return self.dwi("desc-susceptibility_fieldmap.nii.gz")

    @property
    def encodings(self) -> Path:
        """For the report: the b=0 image before and after the field is undone, then likewise the reversed one."""
        return self.work("encodings.nii.gz")

    @property
    def noise_map(self) -> Path:
        """Of a run that was denoised, on the grid of its reconstruction."""
        return self.dwi("model-mppca_param-noise_dwimap.nii.gz")

    @property
    def filtered(self) -> Path:
        """The folder of what the filters leave for each run: its noise map, and the examples."""
        return self.work("filtered")

    def filter_example(self, run: str, step: str) -> Path:
        """For the report: one volume of a run, before and after its denoising or unringing."""
        return self.filtered / f"{step}_{run}.nii.gz"

    def noise_of(self, run: str) -> Path:
        return self.filtered / ScanPaths(self.results, run).noise_map.name

    @property
    def preproc(self) -> Path:
        return self.dwi("desc-preproc_dwi.nii.gz")

    @property
    def dwiref(self) -> Path:
        """The mean of the corrected b=0 volumes."""
        return self.dwi("desc-preproc_dwiref.nii.gz")

    @property
    def mask(self) -> Path:
        return self.dwi("desc-brain_mask.nii.gz")

    @property
    def motion(self) -> Path:
        return self.dwi("desc-motion_timeseries.tsv")

    @property
    def dropouts(self) -> Path:
        return self.dwi("desc-dropout_slices.tsv")

    @property
    def slice_table(self) -> Path:
        """How well each slice of each volume fits its prediction."""
        return self.dwi("desc-preproc_residuals.tsv")

    @property
    def gradient_check(self) -> Path:
        return self.dwi("desc-gradientcheck_qc.json")

    def tensor(self, param: str) -> Path:
        return self.dwi(f"model-tensor_param-{param}_dwimap.nii.gz")

    @property
    def mean_diffusivity(self) -> Path:
        """Of a scan with too few directions for a tensor."""
        return self.dwi("model-adc_param-md_dwimap.nii.gz")

    def qball(self, param: str) -> Path:
        return self.dwi(f"model-qball_param-{param}_dwimap.nii.gz")

    @property
    def aligned(self) -> Path:
        """The single-shot series, rigidly aligned to this scan by its affine, with its gradients rotated."""
        return self.dwi("acq-singleshot_desc-aligned_dwi.nii.gz")

    def aligned_map(self, param: str) -> Path:
        """The single-shot scan's fa, md, v1, odf or peaks on this scan's grid, in world RAS."""
        return self.dwi(f"acq-singleshot_desc-aligned_param-{param}_dwimap.nii.gz")

    def comparison_map(self, param: str) -> Path:
        return self.dwi(f"desc-comparison_param-{param}_dwimap.nii.gz")

    @property
    def comparison(self) -> Path:
        return self.dwi("desc-comparison_stats.tsv")

    @property
    def provenance(self) -> Path:
        return self.dwi("provenance.json")

    @property
    def qc(self) -> Path:
        return self.results / "qc" / f"{self.name}.tsv"

    @property
    def thumbnail(self) -> Path:
        """For the study's page."""
        return self.qc.with_suffix(".jpg")

    @property
    def overview(self) -> Path:
        return self.results / f"{self.name}_overview.png"

    @property
    def report(self) -> Path:
        return self.results / f"{self.name}.html"
