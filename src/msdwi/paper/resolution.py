"""One slice's fibres from the multi-shot scan, from the single-shot scan at its own voxel size, and in truth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from msdwi.io.series import Series
from msdwi.models.alignment import Anatomy, nearest
from msdwi.models.qball import fit_qball
from msdwi.models.tensor import fit_tensor
from msdwi.paper.measures import angle_deg, blocks, peak_angle_deg
from msdwi.paper.shown import ShownSlices
from msdwi.report.views import View
from msdwi.settings.config import FitSettings
from msdwi.simulate.tissue import GREY, WHITE

FOLD_MM = 2.0  # the reach of a fold, to either side of the border of grey and white matter


@dataclass(frozen=True, eq=False)
class Fibres:
    """Maps of one slice, (i, j, ...) in world RAS."""

    view: View
    md: np.ndarray
    fa: np.ndarray
    colorfa: np.ndarray
    v1: np.ndarray
    peaks: np.ndarray
    odf: np.ndarray | None = None  # the one that the peaks come from, where it is to be drawn

    @classmethod
    def fitted(cls, view: View, series: Series, mask: np.ndarray, settings: FitSettings) -> "Fibres":
        tensor, qball = fit_tensor(series, mask, settings), fit_qball(series, mask, settings)
        maps = (tensor.md, tensor.fa, tensor.colorfa, tensor.v1, qball.peaks, getattr(qball, settings.peaks_from))
        return cls(view, *(values[:, :, 0] for values in maps))


def in_plane_of(view: View, series: Series, mask: np.ndarray) -> tuple[Series, np.ndarray]:
    """A series' nearest voxels, on a grid of about their size over a slice; and the slice's `mask` (i, j) there."""
    fine_mm = np.linalg.norm(view.affine[:3, :2], axis=0)
    shape = np.rint(np.multiply(view.shape[:2], fine_mm) / series.voxel_mm.min()).astype(int).clip(1)
    step = np.divide(view.shape[:2], shape)
    to_fine = from_matvec(np.diag([*step, 1.0]), [*(step - 1) / 2, view.index])
    under = [((np.arange(count) + 0.5) * size).astype(int) for count, size in zip(shape, step, strict=True)]
    inside = mask[np.ix_(*under)][..., None]
    plane = Anatomy(inside, inside, view.affine @ to_fine)
    return replace(series, data=nearest(series.data, series.affine, plane), affine=plane.affine), inside


class Resolutions:
    def __init__(self, shown: ShownSlices) -> None:
        self.shown, self.paths, self.view, self.mask = shown, shown.paths, shown.views[0], shown.mask[:, :, 0]

    @cached_property
    def multi_shot(self) -> Fibres:
        files = [*map(self.paths.tensor, ("md", "fa", "colorfa", "v1"))]
        files += map(self.paths.qball, ("peaks", self.shown.fit.peaks_from))
        return Fibres(self.view, *(self.shown.cut(path)[:, :, 0] for path in files))

    @cached_property
    def single_shot_series(self) -> Series:
        return Series.load(self.paths.aligned)

    @cached_property
    def single_shot(self) -> Fibres | None:
        """For display: a glyph stands for one of its own voxels."""
        if not self.shown.role.compared:
            return None
        series, mask = in_plane_of(self.view, self.single_shot_series, self.mask)
        return Fibres.fitted(View(series.affine, mask.shape, 0), series, mask, self.shown.fit)

    @cached_property
    def resampled(self) -> Fibres | None:
        """For measuring: the single-shot scan's maps on the multi-shot grid."""
        if not self.shown.role.compared:
            return None
        files = map(self.paths.aligned_map, ("md", "fa", "v1", "peaks"))
        md, fa, v1, peaks = (self.shown.cut(path)[:, :, 0] for path in files)
        return Fibres(self.view, md, fa, fa[..., None] * abs(v1), v1, peaks)

    @cached_property
    def true(self) -> Fibres | None:
        """Fits to the noise-free, motionless series; but v1 is the largest of the simulated fibre populations."""
        if not (truth := self.shown.truth):
            return None
        fibres = Fibres.fitted(self.view, truth.series, self.shown.mask, self.shown.fit)
        return replace(fibres, v1=truth.fibres[:, :, 0, 0] * self.solid[..., None])

    @cached_property
    def solid(self) -> np.ndarray:
        """Where the truth has more tissue than fluid."""
        assert self.shown.truth
        return self.mask & (self.shown.truth.tissue[:, :, 0, [GREY, WHITE]].sum(-1) > 0.5)

    @cached_property
    def folds(self) -> np.ndarray:
        """The truth's tissue on both sides of the border of grey and white matter."""
        assert self.shown.truth
        tissue, pixel_mm = self.shown.truth.tissue[:, :, 0], np.linalg.norm(self.view.affine[:3, :2], axis=0)
        distances = [ndimage.distance_transform_edt(tissue[..., kind] <= 0.5, pixel_mm) for kind in (GREY, WHITE)]
        return self.solid & (np.maximum(*distances) <= max(FOLD_MM, pixel_mm.max()))

    @cached_property
    def blocks(self) -> np.ndarray:
        return blocks(self.shown.mask.shape, self.view.affine)[:, :, 0]

    @cached_property
    def regions(self) -> np.ndarray:
        return self.shown.cut(self.paths.comparison_map("regions"), described=False)[:, :, 0]


def direction_difference(fibres: Fibres, reference: Fibres) -> np.ndarray:
    """In degrees; NaN where either has no direction."""
    return np.where(fibres.v1.any(-1) & reference.v1.any(-1), angle_deg(fibres.v1, reference.v1), np.nan)


def peak_difference(fibres: Fibres, reference: Fibres) -> np.ndarray:
    """In degrees, from the reference's strongest peak to the nearest; NaN where either has none."""
    both = fibres.peaks.any(-1) & reference.peaks.any(-1)
    return np.where(both, peak_angle_deg(reference.peaks, fibres.peaks), np.nan)
