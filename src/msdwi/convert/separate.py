"""A scan's calibration and noise, where they were acquired as scans of their own."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from msdwi.calibration.merging import merge
from msdwi.calibration.readings import Centre
from msdwi.convert.prescan import Prescan
from msdwi.convert.sorting.placement import CalibrationScan
from msdwi.convert.sorting.reference import brightest_image, has_full_centre, refuse_uncalibrated
from msdwi.convert.sorting.sort import SortedScan, sort_scan
from msdwi.data.acquisition import ky_of, odd_of
from msdwi.data.directions import one_way
from msdwi.data.frames import LPS_AXES
from msdwi.errors import InputError
from msdwi.io.raw.noise_scan import read_noise_scan
from msdwi.io.raw.raw_file import Kind, Noise, RawFile
from msdwi.io.raw.readers import open_raw
from msdwi.numerics.fourier import centre
from msdwi.settings.config import ConvertSettings

SIZE = 64  # samples a side that are kept of its k-space: enough for a field of view twice the scan's
NOT_ITS_CONCERN = ("convert.shots", "sidecar")  # warnings that name these are about a series of images


def _sorted(source: RawFile, settings: ConvertSettings) -> SortedScan:
    """The header may be that of the scan to calibrate, and then says nothing of these lines."""
    readouts = source.index()
    protocol = source.protocol
    protocol.counts.clear()
    if source.only_reference:
        protocol.bands = None
        if not readouts["reverse"].any():
            protocol.epi = False
            protocol.encodings = [replace(encoding, ramp=None) for encoding in protocol.encodings]
    first_echoes = readouts["reverse"][(readouts["kind"] == Kind.IMAGE) & (readouts["contrast"] == 0)]
    is_epi = protocol.epi or 0 < first_echoes.sum() < len(first_echoes)
    return sort_scan(source, readouts, settings if is_epi else replace(settings, shots=1))


def _slice_kspace(prescan: Prescan, index: int) -> np.ndarray:
    """Zero-filled (coil, ky, kx), from the file's own reference lines or else its brightest image, less any ghosts."""
    acquisition = prescan.scan.acquired
    group, _ = acquisition.place_of(index)
    if prescan.sorted.calibration:
        return prescan.calibration_scan(index, prescan.fit(group))
    kept, patterns = one_way(prescan.brightest.patterns)
    lines = prescan.brightest_lines(group)[kept]
    if lines.any() and np.diff(odd_of(patterns)).any():
        return merge(Centre(lines, patterns, acquisition.rows)).kspace
    kspace = np.zeros((prescan.coils, acquisition.rows, lines.shape[2]), np.complex64)
    kspace[:, ky_of(patterns)] = lines.swapaxes(0, 1)
    return kspace


def _calibration_scan(source: RawFile, settings: ConvertSettings) -> CalibrationScan:
    plan = _sorted(source, settings)
    prescan = Prescan(source, plan, settings, noise=None)
    acquisition = prescan.scan.acquired
    if not plan.calibration:
        full = [one for one in acquisition.images if has_full_centre(ky_of(one_way(one.patterns)[1]), acquisition.rows)]
        if not full or acquisition.bands > 1:
            raise refuse_uncalibrated(source)
        prescan.brightest = brightest_image(source, plan.readouts, full, prescan.middle, acquisition.rows)

    @cache
    def kspace(index: int) -> np.ndarray:
        whole = _slice_kspace(prescan, index)
        return whole[:, *(centre(size, min(size, SIZE)) for size in whole.shape[1:])].copy()

    nx, ny, slices = plan.scan.shape
    affine = LPS_AXES @ plan.scan.affine[:3]
    origin = affine @ [nx // 2, ny // 2, 0, 1]
    spans = affine[:, :3] * [nx, acquisition.rows, 1]
    warnings = tuple(text for text in plan.scan.warnings if not any(word in text for word in NOT_ITS_CONCERN))
    return CalibrationScan(source.path, plan.scan.coils, slices, origin, spans, kspace, warnings)


class SeparateScans:
    """Those of the scan `source`, which may have neither. The calibration scan's file stays open until `close`."""

    def __init__(
        self,
        source: RawFile,
        settings: ConvertSettings,
        calibration_scan: Path | None = None,
        noise_scan: Path | None = None,
    ) -> None:
        self.source = source
        self.noise_scan = noise_scan
        self.calibration: CalibrationScan | None = None
        with ExitStack() as stack:
            if calibration_scan:
                if source.has_maps:
                    raise InputError(source.path, "has coil maps in its sidecar and a calibration scan; give only one")
                own = ConvertSettings(virtual_coils=None)
                other = open_raw(calibration_scan, own, as_calibration=True)
                stack.callback(other.close)
                if other.format == source.format:  # the flips describe a converter or an export script
                    own = replace(own, flip_read=settings.flip_read, flip_phase=settings.flip_phase)
                try:
                    self.calibration = _calibration_scan(other, own)
                except InputError as error:
                    raise InputError(error.source, f"as the calibration scan, {error.cause}") from None
            self.close = stack.pop_all().close

    def noise(self, plan: SortedScan) -> Noise | None:
        """That of the noise scan, or else the scan's own."""
        if self.noise_scan:
            return read_noise_scan(self.noise_scan, plan.scan.coils, self.source.format)
        return self.source.noise(plan.readouts, plan.scan.coils)
