"""The images of one slice group, from its k-space and the scan's calibration."""

from collections.abc import Callable, Sequence

import numpy as np

from msdwi.data.acquisition import Image, ky_of
from msdwi.data.calibration import Calibration
from msdwi.data.directions import reversed_volumes
from msdwi.data.kspace import KSpace, Lines
from msdwi.data.results import Preview, SliceResult
from msdwi.numerics.fourier import centre, to_image
from msdwi.recon.encoding import Encoding
from msdwi.recon.noise import estimate_noise
from msdwi.recon.reconstruct import GroupImages, leakage, reconstruct_images
from msdwi.settings.config import ReconstructSettings

PREVIEW_COILS = 4


class SliceGroup:
    """One excitation's k-space, coil maps and noise level. `amplitudes` are those of the scan's `Description`."""

    def __init__(
        self, kspace: KSpace, calibration: Calibration, group: int, amplitudes: np.ndarray | None = None
    ) -> None:
        self.amplitudes = amplitudes
        self.kspace = kspace
        self.group = group
        self.acquisition = kspace.scan.acquired
        self.sensitivities = calibration.of_group(kspace, group)
        self.calibration = calibration
        self.output_rows = centre(self.acquisition.rows, kspace.scan.shape[1])  # without phase oversampling
        self.noise = kspace.noise_std or estimate_noise(kspace, group)

    def lines(self, images: Sequence[Image]) -> Lines:
        return self.kspace.lines(self.group, images)

    def encoding(self, image: Image) -> Encoding:
        patterns = self.calibration.as_played(image.patterns, self.acquisition)
        bands = self.sensitivities
        slices = self.acquisition.slice_groups[self.group].tolist()
        if self.calibration.opposite.keys() >= set(slices) and reversed_volumes(self.acquisition, [image.volume]):
            bands = [self.calibration.opposite[index] for index in slices]
        return Encoding.of(bands, patterns, self.acquisition.rows)

    def reconstruct(
        self, images: Sequence[Image], settings: ReconstructSettings, filters: np.ndarray | None = None
    ) -> GroupImages:
        """Some `images` that share their patterns. Every average is an image, with its own shot phases."""
        voxel_mm = np.linalg.norm(self.kspace.scan.affine[:3, 1::-1], axis=0)
        gradients = None if self.amplitudes is None else self.amplitudes[[image.volume for image in images]]
        encoding = self.encoding(images[0])
        return reconstruct_images(encoding, self.lines(images), settings, self.noise, filters, voxel_mm, gradients)

    def volumes(
        self,
        volumes: Sequence[int],
        settings: ReconstructSettings,
        take_shots: Callable[[Image, np.ndarray], None] | None = None,
    ) -> SliceResult:
        """Reconstruct the `volumes`, and average the magnitudes of each. `take_shots` is given each image's shots."""
        nx, ny, _ = self.kspace.scan.shape
        images = self.acquisition.images_of(volumes)
        averages = np.bincount([image.volume for image in images])
        numbers = {(image.volume, image.average): number for number, image in enumerate(self.acquisition.images)}
        magnitude = np.zeros((len(volumes), self.acquisition.bands, ny, nx), np.float32)
        residual = np.zeros(len(volumes))
        converged = np.ones(len(volumes), bool)
        snr = np.zeros(magnitude.shape[:2])
        mismatch = np.full(magnitude.shape[:2], -1.0)
        ghost_rad = np.zeros(len(volumes))
        faults: list[np.ndarray] = []
        poses: list[np.ndarray] = []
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
                ghost_rad[place] = max(ghost_rad[place], found.ghost_rad[number])
                worse = found.mismatch[number] > mismatch[place]
                snr[place, worse] = found.snr[number, worse]
                mismatch[place, worse] = found.mismatch[number, worse]
            for records, kept in ((found.faults, faults), (found.poses, poses)):
                records["image"] = [numbers[alike[n].volume, alike[n].average] for n in records["image"]]
                kept.append(records)
        measures = residual, converged, snr, mismatch, np.hstack(faults), np.hstack(poses), ghost_rad
        return SliceResult(magnitude.reshape(len(volumes), -1, nx), *measures)

    def preview(self, band: int, volume: int, settings: ReconstructSettings) -> Preview:
        """One image in more detail than the series keeps: before and after reconstruction, and its shots."""
        nx, ny, _ = self.kspace.scan.shape
        image = self.acquisition.images_of([volume])[0]
        lines = self.lines([image]).image(0)
        found = self.reconstruct([image], settings)
        kspace = np.zeros((self.kspace.coils, self.acquisition.rows, nx), np.complex64)
        kspace[:, ky_of(image.patterns)] = lines.swapaxes(0, 1)
        merged = np.linalg.norm(to_image(kspace), axis=0)
        maps = self.sensitivities[band].maps[:PREVIEW_COILS]
        pictures = [merged, found.magnitude[0, band], found.shots[0, :, band], maps]
        if self.acquisition.bands > 1:
            pictures.append(leakage(self.encoding(image), lines, found, settings, self.noise))
        cropped = (picture[..., centre(picture.shape[-2], ny), :] for picture in pictures)
        return Preview(np.array([self.acquisition.slice_groups[self.group, band], volume]), *cropped)
