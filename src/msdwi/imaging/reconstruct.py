"""Reconstruction of one slice group of a converted scan."""

import logging
import time
from collections.abc import Callable, Sequence
from datetime import timedelta

import numpy as np

from msdwi.convert.store import Store
from msdwi.data.acquisition import Caipi, Image
from msdwi.data.notes import INTERVAL_S
from msdwi.imaging.maps_file import read_caipi, read_sensitivities
from msdwi.imaging.slices import SliceResult
from msdwi.io.layout import ScanPaths
from msdwi.numerics.fourier import centre
from msdwi.numerics.jit import preparation_seconds
from msdwi.recon.encoding import Encoding
from msdwi.recon.lines import Lines
from msdwi.recon.noise import estimate_noise
from msdwi.recon.reconstruct import Images, reconstruct_images
from msdwi.settings.config import ReconstructSettings

log = logging.getLogger(__name__)


class SliceGroup:
    """One excitation's k-space, coil maps and noise level."""

    def __init__(self, paths: ScanPaths, group: int) -> None:
        self.store = Store.open(paths.kspace)
        self.acquisition = self.store.scan.acquired
        self.echoes = self.store.echoes(group)
        self.sensitivities = read_sensitivities(paths.calibration, self.acquisition.slice_groups[group])
        self.caipi = Caipi(**read_caipi(paths.calibration)["caipi"])
        self.output_rows = centre(self.acquisition.rows, self.store.scan.shape[1])  # without phase oversampling
        usual = [image for image in self.acquisition.images if image.patterns == self.acquisition.usual]
        self.noise = self.store.noise_std or estimate_noise(self.lines(usual), usual[0].patterns, self.acquisition.rows)

    def lines(self, images: Sequence[Image]) -> Lines:
        return Lines.of_echoes(self.echoes, [image.lines for image in images])

    def images_of(self, volumes: Sequence[int]) -> list[Image]:
        return [image for image in self.acquisition.images if image.volume in volumes]

    def encoding(self, image: Image) -> Encoding:
        patterns = self.caipi.applied(image.patterns, self.acquisition.bands)
        return Encoding.of(self.sensitivities, patterns, self.acquisition.rows)

    def reconstruct(self, images: Sequence[Image], settings: ReconstructSettings) -> Images:
        """Some `images` that share their patterns. Every average is an image, with its own shot phases."""
        return reconstruct_images(self.encoding(images[0]), self.lines(images), settings, self.noise)

    def volumes(
        self,
        volumes: Sequence[int],
        settings: ReconstructSettings,
        take_shots: Callable[[Image, np.ndarray], None] | None = None,
    ) -> SliceResult:
        """Reconstruct the `volumes`, and average the magnitudes of each. `take_shots` is given each image's shots."""
        nx, ny, _ = self.store.scan.shape
        images = self.images_of(volumes)
        averages = np.bincount([image.volume for image in images])
        numbers = {(image.volume, image.average): number for number, image in enumerate(self.acquisition.images)}
        magnitude = np.zeros((len(volumes), self.acquisition.bands, ny, nx), np.float32)
        residual = np.zeros(len(volumes))
        converged = np.ones(len(volumes), bool)
        snr = np.zeros(magnitude.shape[:2])
        mismatch = np.full(magnitude.shape[:2], -1.0)
        faults = []
        for patterns in dict.fromkeys(image.patterns for image in images):
            alike = [image for image in images if image.patterns == patterns]
            found = self.reconstruct(alike, settings)
            for number, image in enumerate(alike):
                if take_shots:
                    take_shots(image, found.shots[number])
                place = volumes.index(image.volume)
                magnitude[place] += found.magnitude[number, :, self.output_rows] / np.float32(averages[image.volume])
                residual[place] = max(residual[place], found.residual[number])
                converged[place] &= found.converged[number]
                worse = found.mismatch[number] > mismatch[place]
                snr[place, worse] = found.snr[number, worse]
                mismatch[place, worse] = found.mismatch[number, worse]
            found.faults["image"] = [numbers[alike[n].volume, alike[n].average] for n in found.faults["image"]]
            faults.append(found.faults)
        return SliceResult(
            magnitude.reshape(len(volumes), -1, nx), residual, converged, snr, mismatch, np.hstack(faults)
        )


def _report_progress(paths: ScanPaths, slices: int) -> None:
    """Each slice is its own job, so the scan's progress is read from when the others finished."""
    made = paths.calibration.stat().st_mtime
    try:
        times = sorted(path.stat().st_mtime for path in paths.reconstructed_slice(0).parent.glob("[0-9]*.npz"))
    except FileNotFoundError:  # the workflow has just cleared an old slice
        return
    times = [finished for finished in times if finished >= made]
    recent = times[-50:]
    if 2 < len(times) < slices and times[-1] // INTERVAL_S > times[-2] // INTERVAL_S:
        left = (time.time() - recent[0]) / (len(recent) - 1) * (slices - len(times))
        log.info("%d of %d slices done, %s left", len(times), slices, timedelta(seconds=round(left)))


def reconstruct_stage(paths: ScanPaths, index: int, settings: ReconstructSettings) -> None:
    """Reconstruct all the volumes of one slice group."""
    group = SliceGroup(paths, index)
    started = time.process_time() - preparation_seconds()
    result = group.volumes(range(group.store.scan.volumes), settings)
    log.debug("solver: %.2f s of CPU", time.process_time() - started - preparation_seconds())
    result.save(paths.reconstructed_slice(index))
    log.debug("noise %.4g, largest residual %.2f times that", group.noise, result.residual.max())
    _report_progress(paths, len(group.acquisition.slice_groups))
