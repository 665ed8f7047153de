"""The slices that the figures show, by each method and in truth.

`solve_stage` reconstructs and stores a part of them, and `ShownSlices` reads the parts back. Every method gets the same
k-space, maps, mask and motion correction.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from msdwi.convert.store import Store
from msdwi.data.acquisition import Image
from msdwi.data.frames import fsl_axes, to_world, voxel_axes
from msdwi.data.kspace import KSpace
from msdwi.data.results import Arrays
from msdwi.data.scan import Description
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series, load_image
from msdwi.models.outputs import load_map
from msdwi.models.tensor import TensorMaps, fit_tensor
from msdwi.paper.contents import Role
from msdwi.paper.selection import Selection
from msdwi.preprocess.motion.transforms import Grid, compose
from msdwi.preprocess.spline import resample
from msdwi.report.views import View
from msdwi.settings.config import FitSettings, ReconstructSettings
from msdwi.simulate.truth import IMAGES, Truth, truth_file
from msdwi.study.stages import load_group

PHASE_AXIS = 1  # of every reconstructed scan
TRUTH = "truth"  # stands wherever a method's name can
FLUID_MD = 1.5e-3  # mm²/s
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StoredPart(Arrays):
    """The file of one job: some volumes of one slice, by one method."""

    magnitude: np.ndarray  # (volume, y, x), averages combined
    shots: np.ndarray  # complex (shot, y, x) of the first weighted volume's first average; empty if there is none


def solve_stage(paths: ScanPaths, index: int, volumes: list[int], settings: ReconstructSettings, output: Path) -> None:
    """Reconstruct some volumes of one slice, for the figures."""
    description = Description.load(paths.description)
    number, band = description.scan.acquired.place_of(index)
    group = load_group(paths, number)
    acquired = description.kept[volumes].tolist()
    weighted = description.kept[~is_b0(description.bvals)]
    shown = [image for image in group.acquisition.images_of(acquired) if image.volume in weighted][:1]
    shots = [np.zeros((0, 1, 1), np.complex64)]

    def keep_shots(image: Image, found: np.ndarray) -> None:
        if image in shown:
            shots.append(found[:, band, group.output_rows])

    result = group.volumes(acquired, settings, keep_shots)
    if unsettled := np.compress(~result.converged, volumes).tolist():
        log.warning("%s did not converge in slice %d, volumes %s.", settings.method, index, unsettled)
    StoredPart(np.split(result.magnitude, group.acquisition.bands, axis=1)[band], shots[-1]).save(output)


def transforms_from(motion: pd.DataFrame, affine: np.ndarray) -> np.ndarray:
    """The inverse of `preprocess.motion.motion_table`."""
    axes = voxel_axes(affine)
    translation_mm = motion[["trans_x", "trans_y", "trans_z"]].to_numpy(float) @ axes
    translation_mm[:, PHASE_AXIS] += motion["eddy_shift"].to_numpy()
    rotation = motion[["rot_x", "rot_y", "rot_z"]].to_numpy(float) @ axes * np.sign(np.linalg.det(axes))
    eddy = motion[["eddy_shear_read", "eddy_scale", "eddy_shear_slice"]].to_numpy(float)
    return compose(np.c_[translation_mm, rotation, eddy], PHASE_AXIS)


def align_in_plane(images: np.ndarray, slices: list[int], grid: Grid, transforms: np.ndarray) -> np.ndarray:
    """Move `slices` (i, j, slice, volume) of a scan on `grid`. Motion across them stays: they have no neighbours."""
    plane, aligned = Grid(np.r_[grid.shape[:2], 1], grid.voxel_mm), np.empty_like(images)
    heights_mm = grid.positions(np.outer(slices, (0, 0, 1)))[:, 2]
    for number, volume in np.ndindex(images.shape[2:]):
        flat = np.eye(4)
        flat[:2, :2] = transforms[volume, :2, :2]
        flat[:2, 3] = transforms[volume, :2, 3] + heights_mm[number] * transforms[volume, :2, 2]
        aligned[:, :, number, volume] = resample(images[:, :, [number], volume], plane, flat)[:, :, 0].clip(0)
    return aligned


def truth_gain(kspace: KSpace, truth: Truth) -> float:
    """From the truth's units to the reconstruction's, which whitening has scaled with the noise."""
    return kspace.noise_std / truth.noise_std if kspace.noise_std else 1.0


@dataclass(frozen=True, eq=False)
class MethodImages:
    """One method's slices. Arrays are (i, j, slice shown, ...)."""

    acquired: np.ndarray  # the weighted volumes, where the head lay in each
    series: Series  # with b=0, and aligned
    mask: np.ndarray
    shots: np.ndarray | None = None  # complex (i, j, shot), of the main slice's first weighted volume

    @cached_property
    def tensor(self) -> TensorMaps:
        return fit_tensor(self.series, self.mask)

    @property
    def mean_weighted(self) -> np.ndarray:
        return self.series.data[..., ~is_b0(self.series.bvals)].mean(-1)

    @cached_property
    def half(self) -> TensorMaps | None:
        """From the first half of the directions, if those determine a tensor."""
        series, weighted = self.series, np.flatnonzero(~is_b0(self.series.bvals))
        kept = np.delete(np.arange(len(series.bvals)), weighted[(len(weighted) + 1) // 2 :])
        half = replace(series, data=series.data[..., kept], bvals=series.bvals[kept], gradients=series.gradients[kept])
        try:
            return fit_tensor(half, self.mask)
        except InputError:
            return None


class ShownSlices:
    """The slices of one scan on which the methods are compared, read from a results folder.

    role    the scan, and which of the paper's two it plays
    fit     the settings of the ODF fits

    `shown[method]` gives the `MethodImages` of a key of `contents.VARIANTS`, or of `TRUTH`. Arrays are (i, j, slice
    shown, ...), with j the phase-encode axis. Images are in the reconstruction's units, `bvals` in s/mm², and
    `gradients` are unit vectors in world RAS.
    """

    def __init__(self, role: Role, fit: FitSettings) -> None:
        self.role, self.fit, self.paths, self.selection = role, fit, role.paths, Selection.load(role)
        self.store = Store.from_manifest(self.paths.conversion)
        self.scan, self.slices, volumes = self.store.scan, self.selection.slices, self.selection.volumes
        self.mask = self.cut(self.paths.mask, described=False) > 0
        self.bvals = np.loadtxt(beside(self.paths.preproc, ".bval"))[volumes]
        bvecs = np.loadtxt(beside(self.paths.preproc, ".bvec")).T[volumes]
        self.gradients = to_world(bvecs, fsl_axes(self.scan.affine))
        self.weighted = ~is_b0(self.bvals)
        self.views = [View(self.scan.affine, self.scan.shape, index) for index in self.slices]
        self._images: dict[str, MethodImages] = {}

    def cut(self, path: Path, described: bool = True) -> np.ndarray:
        """These slices of a map that the ordinary workflow made, in world RAS."""
        return (load_map if described else load_image)(path)[0][:, :, self.slices]

    @cached_property
    def truth(self) -> Truth | None:
        """Of these slices, if the raw file has one beside it."""
        source = Path(self.role.source)
        if not self.simulated:
            return None
        truth = Truth.load(source)
        same_grid = np.allclose(truth.protocol.affine, self.scan.affine, atol=0.01)
        if not same_grid or truth.acquired.shape != (*self.scan.shape, self.scan.volumes):
            log.warning("%s does not describe this scan's grid, so it is not used.", truth_file(source))
            return None
        return replace(truth, **{name: getattr(truth, name)[:, :, self.slices] for name in IMAGES})

    @property
    def simulated(self) -> bool:
        return truth_file(Path(self.role.source)).exists()

    @property
    def kind(self) -> str:
        return "simulated" if self.simulated else "given"

    @cached_property
    def tissue(self) -> np.ndarray:
        """Where FA is judged: the mask without the voxels that the scan's own fit finds to be mostly fluid."""
        return self.mask & (self.cut(self.paths.tensor("md")) < FLUID_MD)

    def _stored(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        parts = [list(map(StoredPart.load, self.selection.files(self.role, method, index))) for index in self.slices]
        images = np.array([np.concatenate([part.magnitude for part in each]) for each in parts])
        shots = next(part.shots for part in parts[0] if len(part.shots))
        return images.transpose(3, 2, 0, 1), shots.T

    def __getitem__(self, method: str) -> MethodImages:
        if method not in self._images:
            volumes, shots = self.selection.volumes, None
            if method == TRUTH and self.truth:
                images = self.truth.acquired[..., volumes] * np.float32(truth_gain(self.store, self.truth))
            else:
                images, shots = self._stored(method)
            transforms = transforms_from(pd.read_csv(self.paths.motion, sep="\t"), self.scan.affine)[volumes]
            aligned = align_in_plane(images, self.slices, Grid.of(self.scan.shape, self.scan.affine), transforms)
            series = Series(aligned, self.scan.affine, self.bvals, self.gradients)
            self._images[method] = MethodImages(images[..., self.weighted], series, self.mask, shots)
        return self._images[method]
