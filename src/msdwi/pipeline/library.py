"""The public calls: `open_scan`, `calibrate`, `reconstruct_scan` and `forward_model`. docs/python.md shows them."""

import weakref
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import fields
from difflib import get_close_matches
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from msdwi.calibration.scan import calibrate_kspace, given_field
from msdwi.convert.converter import Converter
from msdwi.convert.separate import SeparateScans
from msdwi.data.acquisition import Image, ky_of, shot_of
from msdwi.data.calibration import Calibration
from msdwi.data.notes import Notes, track
from msdwi.data.scan import Description
from msdwi.errors import InputError
from msdwi.files import unchanged
from msdwi.io.raw.readers import open_raw
from msdwi.numerics.parallel import in_processes
from msdwi.pipeline.assemble import ReconstructedSeries, assemble
from msdwi.pipeline.describe import describe
from msdwi.pipeline.slices import SliceGroup
from msdwi.recon.linear_operator import ForwardModel
from msdwi.recon.methods import require_method
from msdwi.settings.base import build
from msdwi.settings.config import AcquisitionSettings, ConvertSettings, GradientSettings, ReconstructSettings

FileName = str | PathLike[str]


def _chosen(name: str, numbers: Iterable[int] | int | None, count: int) -> list[int]:
    """The slices, volumes or averages that a caller asks for, out of `count`; None is all."""
    if numbers is None:
        return list(range(count))
    chosen = np.array(list(numbers) if isinstance(numbers, Iterable) else [numbers])
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or not np.isin(chosen, range(count)).all():
        raise InputError(name, f"must be among the whole numbers from 0 to {count - 1}, not {numbers}")
    if len(np.unique(chosen)) < len(chosen):
        raise InputError(name, f"must all differ, but are {numbers}")
    return list(chosen.tolist())


class RawScan:
    """A raw file, as `open_scan` found it. Slices and volumes are numbered from 0, as in the reconstructed series.

    shape       of that series: (x, y, slice, volume), where x is the readout and y the phase encoding
    affine      from its voxels to world RAS, in mm
    bvals       (volume,), in s/mm²
    gradients   (volume, 3), unit vectors in world RAS, or zero
    sampling    boolean (shot, ky): the rows that each shot of most images acquired
    warnings    sentences on what to check; `assumptions` say what the file did not state

    The file stays open, read-only, until `close` or the end of a `with` block, or until the scan is dropped.
    """

    def __init__(
        self, path: Path, description: Description, settings: ConvertSettings, **separate: Path | None
    ) -> None:
        self.path = path
        self.shape = (*description.scan.shape, len(description.bvals))
        self.affine = description.scan.affine
        self.bvals = description.bvals
        self.gradients = description.gradients
        self.warnings = description.scan.warnings
        self.assumptions = description.scan.assumptions
        self.sampling = description.scan.sampling
        with ExitStack() as stack:
            self._source = stack.enter_context(closing(open_raw(path, settings)))
            self._separate = stack.enter_context(closing(SeparateScans(self._source, settings, **separate)))
            self._closing = weakref.finalize(self, stack.pop_all().close)
        self._description = description
        self._settings = settings

    def __repr__(self) -> str:
        nx, ny, slices, volumes = self.shape
        return f"<{self.path.name}: {nx} × {ny}, {slices} slices, {volumes} volumes of {len(self.sampling)} shots>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing()

    def kspace(self, slice: int = 0, volume: int = 0, average: int = 0) -> np.ndarray:
        """One image's shots, as the reconstruction gets them: complex (shot, virtual coil, ky, kx).

        They are whitened, compressed and regridded, and the linear part of the ghost is removed. Rows that a shot did
        not acquire are zero, and the centre is at n // 2. A multiband slice has the k-space of its whole group.
        """
        group, image = self._image(slice, volume, average)
        with unchanged(self._description.stamps):
            lines = self._converter.lines(group, [image]).image(0)
        _, coils, nx = lines.shape
        shots = np.zeros((len(image.patterns), coils, self.sampling.shape[1], nx), np.complex64)
        shots[shot_of(image.patterns), :, ky_of(image.patterns)] = lines
        return shots

    @cached_property
    def _indexed(self) -> Converter:
        return Converter(self._source, self._settings, self._separate)

    @property
    def _converter(self) -> Converter:
        if not self._closing.alive:
            raise InputError(self.path, "has been closed; open it again")
        return self._indexed

    def _groups(self, slices: Iterable[int]) -> list[int]:
        return sorted({self._description.scan.acquired.place_of(index)[0] for index in slices})

    def _image(self, slice: int, volume: int, average: int) -> tuple[int, Image]:
        """A slice's group, and one of its images."""
        (group,) = self._groups(_chosen("slice", [slice], self.shape[2]))
        (acquired,) = self._description.kept[_chosen("volume", [volume], self.shape[3])]
        averages = self._converter.scan.acquired.images_of([acquired])
        return group, averages[_chosen("average", [average], len(averages))[0]]

    def _calibrate(
        self, kspace: Converter, groups: list[int], threads: int, field_hz: np.ndarray | None = None
    ) -> Calibration:
        b0_volumes = self._description.b0_volumes
        return calibrate_kspace(kspace, b0_volumes, self._settings.caipi_shift, groups, threads, field_hz)


def open_scan(
    path: FileName,
    bval: FileName | None = None,
    bvec: FileName | None = None,
    *,
    calibration_scan: FileName | None = None,
    noise_scan: FileName | None = None,
    **settings: Any,
) -> RawScan:
    """Open a raw scan. Its headers are read and checked now, and its k-space when it is needed.

    path        ISMRMRD, Siemens twix, either with a Pulseq .seq beside it, or an array with its sidecar
    bval, bvec  the gradient table, in any format of docs/gradients.md; by default beside `path` or in its header
    calibration_scan, noise_scan
                raw files in any format, if those were acquired as scans of their own: see docs/raw-data.md
    settings    any of the config's sections `convert`, `gradients` and `acquisition`, as in `virtual_coils=8`

    Raises `InputError`, which names the file and the cause, for a scan that cannot be reconstructed.
    """
    kinds = ConvertSettings, GradientSettings, AcquisitionSettings
    owner = {entry.name: kind for kind in kinds for entry in fields(kind)}
    if unknown := [key for key in settings if key not in owner]:
        hints = [f"; did you mean {name}?" for name in get_close_matches(unknown[0], owner, 1)]
        raise InputError("open_scan", f"has no setting {unknown[0]}" + "".join(hints))
    convert, gradients, acquisition = (
        build(kind, {key: settings[key] for key in settings if owner[key] is kind}, "open_scan") for kind in kinds
    )
    bval, bvec = (Path(name) if name else None for name in (bval, bvec))
    reference, noise = (Path(name) if name else None for name in (calibration_scan, noise_scan))
    description = describe(
        Path(path), convert, gradients, bval, bvec, acquisition, calibration_scan=reference, noise_scan=noise
    )
    scan = RawScan(Path(path), description, convert, calibration_scan=reference, noise_scan=noise)
    description.scan.notes.show()
    return scan


def calibrate(
    scan: RawScan, slices: Iterable[int] | None = None, *, threads: int = 1, fieldmap: FileName | None = None
) -> Calibration:
    """Find a scan's coil maps, the phase between its readout polarities, what folds over, and any CAIPI shift.

    scan        from `open_scan`. Only its b=0 volumes and its reference scan are used
    slices      those to calibrate, with the others of their multiband groups; by default all
    threads     the number of slice groups that are worked on at once
    fieldmap    a measured field in Hz, as NIfTI, for a scan whose shots run both ways along ky; by default they give it

    The result serves any volumes of these slices. Its warnings are logged. See docs/real-heads.md for the method.
    """
    groups = scan._groups(_chosen("slices", slices, scan.shape[2]))
    with threadpool_limits(1), unchanged(scan._description.stamps):
        kspace = scan._converter.reviewed(groups, threads)
        field_hz = given_field(kspace.scan, Path(fieldmap)) if fieldmap else None
        calibration = scan._calibrate(kspace, groups, threads, field_hz)
    kspace.notes.joined(calibration.notes(sorted(calibration.sensitivities))).show()
    return calibration


def reconstruct_scan(
    scan: RawScan,
    calibration: Calibration | None = None,
    slices: Iterable[int] | None = None,
    volumes: Iterable[int] | None = None,
    *,
    threads: int = 1,
    **settings: Any,
) -> ReconstructedSeries:
    """Reconstruct a scan, or some of it, to the images and warnings of a run's `desc-recon` series.

    scan        from `open_scan`
    calibration from `calibrate`; by default it is made now
    slices      those to reconstruct, in the order wanted; by default all. Likewise `volumes`
    threads     the number of slice groups that are worked on, and held in memory, at once
    settings    any of the config's section `reconstruct`, as in `method="muse"`

    Nothing is written until the result's `save` is called. The default method is IRLS MUSSELS with conjugate symmetry
    (Mani et al., Magn Reson Med 2020;83:2253).
    """
    chosen = build(ReconstructSettings, settings, "reconstruct_scan")
    description = scan._description
    require_method(chosen.method, description.scan.acquired.bands, scan.path)
    slices = _chosen("slices", slices, scan.shape[2])
    volumes = _chosen("volumes", volumes, scan.shape[3])
    acquired = description.kept[volumes].tolist()
    groups = scan._groups(slices)
    with threadpool_limits(1), unchanged(scan._description.stamps):
        kspace = scan._converter.reviewed(groups, threads)
        found = calibration or scan._calibrate(kspace, groups, threads)
        results = in_processes(
            lambda group: SliceGroup(kspace, found, group, description.amplitudes).volumes(acquired, chosen),
            groups,
            threads,
        )
        by_group = zip(groups, track(results, "Reconstructing", len(groups)), strict=True)
        series = assemble(description, kspace, found, by_group, chosen, slices, volumes, acquired)
    Notes(warnings=[warning for warning in series.warnings if warning not in scan.warnings]).show()
    return series


def forward_model(
    scan: RawScan, calibration: Calibration | None = None, slice: int = 0, volume: int = 0, average: int = 0
) -> tuple[ForwardModel, np.ndarray]:
    """One image's forward model A, as a SciPy `LinearOperator`, and its data y, for a solver or prior of your own.

    A takes the complex images of all shots, flattened from `A.shots_shape`, which is (shot, band, y, x), to their
    echoes, flattened from `A.data_shape`, which is (line, virtual coil, kx). It has the coil maps, the phase between
    the readout polarities, any CAIPI shift or field, and the Fourier transform; `A.H` is its adjoint. It leaves out
    the image's own eddy currents. The bands are the slices that were excited with `slice`, from the lowest up.
    `A.in_view` picks the image's rows out of y, which also has those that fold over or were oversampled. The noise in
    y is white, and `A.noise` is its σ for one sample.
    """
    group, image = scan._image(slice, volume, average)
    slices = SliceGroup(scan._converter, calibration or calibrate(scan, [slice]), group)
    model = ForwardModel(slices.encoding(image), scan.shape[1], slices.noise)
    with unchanged(scan._description.stamps):
        return model, slices.lines([image]).image(0).ravel()
