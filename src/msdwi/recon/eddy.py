"""What the eddy currents of an image's own diffusion gradient do to its echoes, which no calibration sees.

They add to the phase between the readout polarities, and so make a ghost. They also add a field that is linear in x
and y, which displaces shots that run opposite ways along ky in opposite directions. Both are fitted to SENSE images of
each shot at low resolution, so the shots' phases and poses do not matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from msdwi.data.acquisition import odd_of, shot_of
from msdwi.data.kspace import Lines
from msdwi.numerics.fourier import derivative, phasor, positions
from msdwi.recon.encoding import Encoding, hybrid_of, lines_of
from msdwi.recon.solver.coarse import central

ROWS, COLUMNS = 48, 32  # of the centre of k-space
GHOST_RIDGE = 1e-5  # more would bias the ghost
IMAGE_RIDGE = 1e-3
LARGEST_SHIFT = 3  # between even and odd echoes, in samples
NEGLIGIBLE_RAD = 0.03  # a phase this small leaves a ghost of 1.5%
SIGNIFICANT = 3.0  # standard errors
STRETCH_STEP = 0.4  # pixels at the edge of the field of view. Images that round to one stretch are solved together


class ShotSense:
    """SENSE on each shot alone, by one matrix for each column. It suits a coarse `encoding`."""

    def __init__(self, encoding: Encoding, ridge: float) -> None:
        self.encoding = encoding
        gram = encoding.maps_by_column @ encoding.maps_by_column.conj().mT
        ridges = ridge * np.eye(encoding.shape[0])
        self.normal = [(waves.conj().mT @ waves) * gram + ridges for waves in encoding.column_waves]

    def adjoints(self, shot: int, hybrids: np.ndarray, echoes: np.ndarray | float = 1.0) -> np.ndarray:
        """Aᴴy (x, row, image) of a shot's chosen `echoes`, from the images' `hybrids` (x, line, coil, image)."""
        own = hybrids[:, shot_of(self.encoding.patterns) == shot]
        by_echo = self.encoding.maps_by_column[:, None] @ own
        waves = self.encoding.column_waves[shot].conj() * np.reshape(echoes, (-1, 1)).astype(np.float32)
        return np.asarray(np.einsum("xer,xeri->xri", waves, by_echo))

    def unfolded(self, shot: int, adjoints: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.normal[shot], adjoints)

    def directions(self, hybrids: np.ndarray) -> list[np.ndarray]:
        """The mean magnitudes (image, band, y, x) of the shots that run up ky, and of those that run down."""
        encoding = self.encoding
        sizes = np.array([abs(self.unfolded(shot, self.adjoints(shot, hybrids))).T for shot in range(encoding.shots)])
        sizes = sizes.reshape(*sizes.shape[:2], encoding.bands, encoding.height, -1)
        is_up = np.array([pattern.step > 0 for pattern in encoding.patterns])
        return [sizes[is_up].mean(0), sizes[~is_up].mean(0)]


def hybrids_of(lines: Lines) -> np.ndarray:
    """(x, line, coil, image)."""
    return np.stack([hybrid_of(lines.image(number)) for number in range(len(lines))], -1)


def _fit_ghosts(encoding: Encoding, hybrids: np.ndarray) -> np.ndarray:
    """Each image's phase of odd echoes over even ones (image, 2): at the centre, and across the field of view.

    In a column it is the angle of Σ_shot b_evenᴴ (AᴴA)⁻¹ b_odd, with b = Aᴴy, since that leaves the least residual.
    Columns count by their signal. What is left counts as error, so weak signal and few coils give no ghost.
    """
    sense = ShotSense(encoding, GHOST_RIDGE)
    products = np.zeros((hybrids.shape[3], len(hybrids)), complex)
    for shot, pattern in enumerate(encoding.patterns):
        even, odd = (sense.adjoints(shot, hybrids, np.array(pattern.odd) == side) for side in (False, True))
        products += (sense.unfolded(shot, even).conj() * odd).sum(1).T
    x = positions(len(hybrids))
    slopes = 2 * np.pi * np.linspace(-LARGEST_SHIFT, LARGEST_SHIFT, 200 * LARGEST_SHIFT + 1)
    sums = products @ np.exp(-1j * np.outer(x, slopes))
    best = abs(sums).argmax(1)
    total = np.take_along_axis(sums, best[:, None], 1)[:, 0]
    fit = np.c_[np.angle(total), slopes[best]]
    phase_rad = fit[:, :1] + fit[:, 1:] * x
    error_rad = 2 * np.linalg.norm((products * np.exp(-1j * phase_rad)).imag, axis=1) / (abs(total) + 1e-30)
    size_rad = np.sqrt((abs(products) * phase_rad**2).sum(1) / (abs(products).sum(1) + 1e-30))
    is_clear = (size_rad > np.maximum(NEGLIGIBLE_RAD, SIGNIFICANT * error_rad)) & (error_rad < 0.1)
    return np.asarray(fit * is_clear[:, None])


def _fit_displacements(sense: ShotSense, hybrids: np.ndarray) -> np.ndarray:
    """How far each image's up-running shots are displaced along y (image, 3), in fields of view: a + b x + c y.

    A displacement d changes an image m by −∂(d m)/∂y, and the other direction's by as much the other way.
    """
    encoding = sense.encoding
    up, down = sense.directions(hybrids)
    mean = (up + down) / 2
    x, y = positions(len(hybrids)), positions(encoding.height, encoding.rows)[:, None]
    along_y = -2 * encoding.rows * derivative(encoding.height)
    terms = [along_y @ (mean * term) for term in (1, x, y)] + [mean * term for term in (1, x, y)]  # those are gains
    design = np.stack(terms, -1).reshape(len(mean), -1, len(terms))
    return np.asarray((np.linalg.pinv(design, 1e-6) @ (up - down).reshape(len(mean), -1, 1))[:, :3, 0])


@dataclass(frozen=True, eq=False)
class WithoutEddies:
    lines: Lines  # less the ghost, and less the part of the field that does not vary along y
    ghost_rad: np.ndarray  # (image, 2), as from `_fit_ghosts`
    stretch: np.ndarray  # (image,): the rest of the field, in cycles per echo spacing across the field of view


def stretched(encoding: Encoding, stretch: float) -> Encoding:
    """With that added to its field."""
    if not stretch:
        return encoding
    y = np.tile(positions(encoding.height, encoding.rows), encoding.bands)[:, None]
    return replace(encoding, off_resonance=encoding.off_resonance + stretch * y)


def remove_eddies(encoding: Encoding, lines: Lines) -> WithoutEddies:
    """Fit each image's ghost and, if its shots run both ways, its field."""
    coarse, centre_lines = central(encoding, lines, ROWS, COLUMNS)
    ghost_rad = np.zeros((len(lines), 2))
    field = np.zeros((len(lines), 3))
    if min(len(pattern.ky) for pattern in coarse.patterns) < 2:
        return WithoutEddies(lines, ghost_rad, field[:, 2])

    def factors(of: Encoding, image: int) -> np.ndarray:
        """(x, line, 1), which remove what has been fitted."""
        terms = np.c_[np.ones(of.shape[1]), positions(of.shape[1])]
        phase_rad = np.outer(terms @ ghost_rad[image], 0.5 - odd_of(of.patterns))
        if field[image].any():
            times = np.concatenate([pattern.times for pattern in of.patterns])
            phase_rad += 2 * np.pi * np.outer(terms @ field[image, :2], times)
        return phasor(phase_rad)[..., None]

    hybrids = hybrids_of(centre_lines)
    if not np.isfinite(hybrids).all():
        return WithoutEddies(lines, ghost_rad, field[:, 2])
    hybrids /= abs(hybrids).max() or 1
    ghost_rad = _fit_ghosts(coarse, hybrids)
    if encoding.off_resonance is not None and len({pattern.step > 0 for pattern in encoding.patterns}) > 1:
        sense = ShotSense(coarse, IMAGE_RIDGE)
        step = np.mean([abs(pattern.step) for pattern in encoding.patterns])
        for _ in range(2):
            removed = np.stack([factors(coarse, image) for image in range(len(lines))], -1)
            field[:, 2] = 0
            field += step * _fit_displacements(sense, hybrids * removed)
        stretch_step = 2 * STRETCH_STEP * step / encoding.rows
        field[:, 2] = stretch_step * np.rint(field[:, 2] / stretch_step)
    if ghost_rad.any() or field.any():
        images = np.array([lines.image(image) for image in range(len(lines))])
        for image in np.flatnonzero(ghost_rad.any(1) | field.any(1)):
            images[image] = lines_of(hybrid_of(images[image]) * factors(encoding, image))
        lines = Lines.of_images(images)
    return WithoutEddies(lines, ghost_rad, field[:, 2])
