"""The phases of an unweighted image's shots and polarities, where coil maps are at hand.

They are those under which one image, seen through the maps, fits the data best. This needs no fully sampled centre,
and it holds where the head folds over or several slices are excited together.
"""

from dataclasses import replace

import numpy as np

from msdwi.calibration.espirit import smooth_images
from msdwi.calibration.phases import CUBIC, PLANE, PhaseModel, PhasePolynomials
from msdwi.data.acquisition import ky_of, shot_of
from msdwi.numerics.fourier import centre, inverse_dft, positions, to_image, to_kspace
from msdwi.recon.encoding import Encoding, lines_of
from msdwi.recon.robust import outliers, worst
from msdwi.recon.solver.coarse import coarse_encoding

SIZE = 32  # of the centre of k-space that is fitted, in samples a side
MARGIN = 4  # rows of k-space beyond that at each end, into which the maps may spread the image
SPREAD_ROWS = 3  # half of ESPIRiT's kernel
RIDGE = 1e-3
COIL_RIDGE = 0.03  # towards the image through the present maps, where the echoes say little
TOLERANCE = 2e-3  # in the logarithm of the misfit
ITERATIONS = 30


class Misfit:
    """One image's `lines` (line, coil, kx) against an encoding, whose own phase between the polarities is ignored."""

    def __init__(self, lines: np.ndarray, encoding: Encoding) -> None:
        rows = min(encoding.rows, SIZE + 2 * MARGIN)
        nx = encoding.shape[1]
        self.columns = centre(nx, min(nx, SIZE))
        self.coarse = coarse_encoding(encoding, rows, min(nx, SIZE))
        ky = ky_of(encoding.patterns) - centre(encoding.rows, rows).start
        self.on_grid = np.flatnonzero((ky >= 0) & (ky < rows))
        self.hybrid = to_image(lines[self.on_grid, :, self.columns].astype(complex), axes=(-1,)).transpose(2, 0, 1)
        self.maps = self.coarse.maps.T.astype(complex)  # (x, row, coil)
        self.coil_gram = self.maps.conj() @ self.maps.mT

        distance = abs(ky[self.on_grid] - rows // 2)
        self.window = np.clip((SIZE / 2 + MARGIN - distance) / (2 * MARGIN), 0, 1)[:, None]
        waves = np.concatenate(replace(self.coarse, polarity_rad=None).column_waves, 1).astype(complex)
        energy = abs(self._image(waves)).T.reshape(encoding.bands, self.coarse.height, -1) ** 2
        grid = positions(self.coarse.height, rows), positions(self.coarse.shape[1])
        self.model = PhaseModel(self.coarse.patterns, waves, *grid, energy)

    def _image(self, matrices: np.ndarray) -> np.ndarray:
        """The least-squares image (x, row)."""
        adjoint = (matrices * self.window).conj().mT
        normal = (adjoint @ matrices) * self.coil_gram + RIDGE * np.eye(matrices.shape[2])
        return np.linalg.solve(normal, np.vecdot(self.maps, adjoint @ self.hybrid)[..., None])[..., 0]

    def _cost(self, matrices: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """A `phases.Cost`: the logarithm of the share of the data's energy that is left unexplained."""
        image = self._image(matrices)
        coil_images = self.maps * image[..., None]
        residual = self.hybrid - matrices @ coil_images
        left = np.vdot(residual, self.window * residual).real + RIDGE * np.vdot(image, image).real
        total = np.vdot(self.hybrid, self.window * self.hybrid).real
        return float(np.log(left / total)), coil_images, 2 * self.window * residual / left

    def fit(
        self, stages: tuple[int, ...] = (PLANE, CUBIC), start: PhasePolynomials | None = None
    ) -> tuple[PhasePolynomials, float]:
        """The best phases, with that many terms in each of the `stages`, and the residual as a share of the data."""
        phases = start or PhasePolynomials.zero(self.coarse.shots, self.coarse.bands)
        if not (self.hybrid.any() and self.maps.any()):
            return phases, 0.0
        for terms in stages:
            phases, _ = self.model.fit(self._cost, phases, terms, TOLERANCE, ITERATIONS)
        return phases, float(np.exp(self._cost(self.model.matrices(phases))[0] / 2))

    def image_phases(self, phases: PhasePolynomials, shape: tuple[int, int]) -> np.ndarray:
        """exp(i × the image's smooth phase), as (band, y, x) for bands of that `shape`."""
        images = self._image(self.model.matrices(phases)).T.reshape(self.coarse.bands, self.coarse.height, -1)
        kspace = np.zeros((len(images), *shape), np.complex64)
        kspace[:, *map(centre, shape, images.shape[1:])] = to_kspace(images)
        return np.exp(1j * np.angle(smooth_images(kspace))).astype(np.complex64)

    def coil_kspace(self, phases: PhasePolynomials, rows: int, nx: int) -> np.ndarray:
        """The centre of k-space (coil, ky, kx) as it would be without the phases and the field, of a single band."""
        matrices = self.model.matrices(phases)
        images = self.maps * self._image(matrices)[..., None]
        normal = matrices.conj().mT @ matrices + COIL_RIDGE * np.eye(matrices.shape[2])
        images += np.linalg.solve(normal, matrices.conj().mT @ (self.hybrid - matrices @ images))
        ky = np.arange(self.coarse.rows)
        kspace = np.zeros((images.shape[2], rows, nx), np.complex64)
        along_y = inverse_dft(self.coarse.y, ky, len(ky)).conj().T
        kspace[:, centre(rows, len(ky)), self.columns] = to_kspace((along_y @ images).T, axes=(-1,))
        return kspace

    def without_outliers(
        self, lines: np.ndarray, phases: PhasePolynomials, dropped: np.ndarray, *, at_least_one: bool = False
    ) -> np.ndarray:
        """The `lines`, with the centre of each outlying echo predicted from the others.

        `dropped` marks the lines that are known to be such, and gains any more or, `at_least_one`, the worst.
        """
        matrices = self.model.matrices(phases)

        def predicted() -> np.ndarray:
            image = self._image(matrices * ~dropped[self.on_grid, None])
            return lines_of(matrices @ (self.maps * image[..., None]))

        model = predicted()
        measured = lines_of(self.hybrid)
        unit = np.sqrt(np.median(np.mean(abs(measured - model) ** 2, axis=1))) or 1
        trains = shot_of(self.coarse.patterns) == np.arange(self.coarse.shots)[:, None]
        heights = np.concatenate([outliers(measured[own] / unit, model[own] / unit) for own in trains])
        # Maps that came from these lines spread a spike over the rows near it, and hide it best in its own.
        power = np.mean(abs(measured - model) ** 2, axis=1)
        ky = ky_of(self.coarse.patterns)
        for echo in np.flatnonzero(worst(heights)):
            nearby = power[:, power[echo].argmax()] * (abs(ky - ky[echo]) <= SPREAD_ROWS)
            dropped[self.on_grid[nearby.argmax()]] = True
        dropped[self.on_grid[power.max(1).argmax()]] |= at_least_one
        repaired = lines.copy()
        if dropped.any():
            repaired[dropped, :, self.columns] = predicted()[dropped[self.on_grid]]
        return repaired

    def without_fold_phases(self, lines: np.ndarray, phases: PhasePolynomials) -> np.ndarray:
        """The `lines`, as if what folds over had the phases of the place that it folds onto."""
        matrices = self.model.matrices(phases)
        onto = self.coarse.y % self.coarse.rows - self.coarse.y[0]
        surplus = (matrices - matrices[..., onto]) @ (self.maps * self._image(matrices)[..., None])
        lines = lines.copy()
        lines[self.on_grid, :, self.columns] -= to_kspace(surplus.transpose(1, 2, 0), axes=(-1,))
        return lines
