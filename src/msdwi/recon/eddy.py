"""The field of an image's own eddy currents, where its shots run both ways along ky.

It is linear in x and y, and displaces the two directions opposite ways. It is fitted to SENSE images of each shot at
low resolution, so the shots' phases do not matter. The part that does not vary along y is a phase of each echo, which
is taken out of the data. The rest is added to the field of the forward model.
"""

from dataclasses import replace

import numpy as np

from msdwi.data.acquisition import shot_of
from msdwi.data.directions import runs_both_ways
from msdwi.data.kspace import Lines
from msdwi.numerics.fourier import derivative, positions
from msdwi.recon.encoding import Encoding, hybrid_of
from msdwi.recon.ghost import with_phases
from msdwi.recon.solver.coarse import central

ROWS, COLUMNS = 48, 32  # of the centre of k-space
RIDGE = 3e-5  # more would shade the images
ROUGHNESS = 0.03  # the penalty on the finest detail along y in images, which partial Fourier leaves undetermined
STRETCH_STEP = 0.4  # pixels at the edge of the field of view. Images that round to one stretch are solved together


class ShotSense:
    """SENSE on each shot alone, by one matrix for each column. It suits a coarse `encoding`."""

    def __init__(self, encoding: Encoding, roughness: float) -> None:
        self.encoding = encoding
        gram = encoding.maps_by_column @ encoding.maps_by_column.conj().mT
        identity = np.eye(encoding.shape[0], dtype=np.float32)
        curvature = np.diff(identity, 2) / 4
        ridges = RIDGE * identity + roughness * curvature @ curvature.T
        self.normal = [(waves.conj().mT @ waves) * gram + ridges for waves in encoding.column_waves]

    def adjoints(self, shot: int, hybrids: np.ndarray) -> np.ndarray:
        """Aᴴy (x, row, image) of one shot, from the images' `hybrids` (x, line, coil, image)."""
        own = hybrids[:, shot_of(self.encoding.patterns) == shot]
        by_echo = self.encoding.maps_by_column[:, None] @ own
        waves = self.encoding.column_waves[shot].conj()
        return np.asarray(np.einsum("xer,xeri->xri", waves, by_echo))

    def unfolded(self, shot: int, adjoints: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.normal[shot], adjoints.astype(complex))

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


def _fit_displacements(sense: ShotSense, hybrids: np.ndarray, aspect: float) -> np.ndarray:
    """How far each image's up-running shots are displaced along y (image, 3), in fields of view: a + b x + c y.

    A displacement d changes an image m by −∂(d m)/∂y, and the other direction's by as much the other way. `aspect` is
    the field of view along y over that along x.
    """
    encoding = sense.encoding
    up, down = sense.directions(hybrids)
    up, down = np.nan_to_num([up, down]) / (np.nanmax(up) or 1)
    mean = (up + down) / 2
    x, y = positions(len(hybrids)), positions(encoding.height, encoding.rows)[:, None]
    along_y = -2 * encoding.rows * derivative(encoding.height)
    along_x = -2 * len(x) * mean @ derivative(len(x)).T
    terms = [along_y @ (mean * term) for term in (1, x, y)]
    terms += [mean * term for term in (1, x, y)]  # the directions may also differ in gain,
    terms += [along_x, along_y @ (mean * x) - aspect**2 * y * along_x]  # and in pose
    design = np.stack(terms, -1).reshape(len(mean), -1, len(terms))
    return np.asarray((np.linalg.pinv(design, 1e-6) @ (up - down).reshape(len(mean), -1, 1))[:, :3, 0])


def stretched(encoding: Encoding, stretch: float) -> Encoding:
    """With that added to its field."""
    if not stretch:
        return encoding
    y = np.tile(positions(encoding.height, encoding.rows), encoding.bands)[:, None]
    return replace(encoding, off_resonance=encoding.off_resonance + stretch * y)


def remove_eddies(encoding: Encoding, lines: Lines, aspect: float = 1.0) -> tuple[Lines, np.ndarray]:
    """The `lines` less that phase, and each image's stretch: cycles per echo spacing, across the field of view."""
    field = np.zeros((len(lines), 3))
    if encoding.off_resonance is None or not runs_both_ways(encoding.patterns):
        return lines, field[:, 2]

    def less_field(of: Encoding, given: Lines) -> Lines:
        times = np.concatenate([pattern.times for pattern in of.patterns])
        return with_phases(given, np.arange(len(given)), 2 * np.pi * field[:, :2, None] * times)

    coarse, centre_lines = central(encoding, lines, ROWS, COLUMNS)
    sense = ShotSense(coarse, ROUGHNESS)
    step = np.mean([abs(pattern.step) for pattern in encoding.patterns])
    for _ in range(2):
        field[:, 2] = 0
        field += step * _fit_displacements(sense, hybrids_of(less_field(coarse, centre_lines)), aspect)
    stretch_step = 2 * STRETCH_STEP * step / encoding.rows
    return less_field(encoding, lines), stretch_step * np.rint(field[:, 2] / stretch_step)
