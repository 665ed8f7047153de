"""A head whose shots can each be corrupted before they are acquired, with a forward model of its own."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from support.slices import dft, error, interleaved, random_complex

SIZE = 64
Y, X = np.meshgrid(*[(np.arange(SIZE) - SIZE // 2) / SIZE] * 2, indexing="ij")


def anatomy(seed=0):
    """A textured ellipse with two ventricles and a bright rim."""
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=Y.shape), 1.2)
    radius = np.hypot(Y / 0.42, X / 0.35)
    ventricles = np.hypot((Y - 0.03) / 0.12, (abs(X) - 0.07) / 0.035) < 1
    image = (radius < 1) * (1 + 0.25 * np.sign(texture) + 0.3 * (radius > 0.88)) * (1 - 0.7 * ventricles)
    return ndimage.gaussian_filter(image, 0.6)


def ring(coils, height=0.0):
    """Loops on a circle around the slice, every second one above it. Each has a phase of its own."""
    number = np.arange(coils)[:, None, None]
    offsets = X + 1j * Y - 0.65 * np.exp(2j * np.pi * number / coils)
    along_z = height - 0.25 * (-1) ** number
    maps = offsets.conj() / (abs(offsets) ** 2 + along_z**2) ** 1.5 * np.exp(3j * along_z)
    return maps / np.linalg.norm(maps, axis=0)


def motion_phases(rng, shots):
    terms = np.array([X * 0 + 1, 3 * X, 3 * Y, np.sin(2 * np.pi * (X + Y)) / 2, 4 * X * Y])
    return np.exp(1.5j * np.tensordot(rng.normal(size=(shots, 5)), terms, 1))


@dataclass
class Head:
    """`images` (volume, shot, y, x) begin with a b=0 volume, and may be changed before `kspace` is called."""

    shots: int = 4
    coils: int = 12
    volumes: int = 4
    snr: float = 30
    rows: int = SIZE  # of the field of view: fewer fold the head over
    polarity_rad: np.ndarray | float = 0
    height: float = 0
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.image = anatomy(self.seed)
        self.maps = ring(self.coils, self.height)
        self.sampling = interleaved(self.rows, self.shots, 0.75)
        weighted = [motion_phases(rng, self.shots) for _ in range(self.volumes - 1)]
        self.images = np.array([np.full((self.shots, 1, 1), 3 + 0j) + 0 * Y, *weighted]) * self.image
        self.noise = 1 / self.snr

    def signal(self):
        """Noiseless k-space (volume, coil, ky, kx)."""
        ky = np.arange(self.rows) - self.rows // 2
        waves = np.exp(-2j * np.pi * np.outer(ky, Y[:, 0] * SIZE) / self.rows) / np.sqrt(self.rows)
        out = np.zeros((self.volumes, self.coils, self.rows, SIZE), complex)
        for shot, acquired in enumerate(self.sampling):
            for odd in (0, 1):
                rows = np.flatnonzero(acquired)[odd::2]
                seen = self.images[:, shot, None] * self.maps * np.exp(1j * (odd - 0.5) * self.polarity_rad)
                out[:, :, rows] = waves[rows] @ seen @ dft(SIZE)
        return out

    def with_noise(self, signal):
        noise = random_complex(np.random.default_rng([self.seed, 1]), *signal.shape) * self.noise
        return (signal + noise * self.sampling.any(0)[:, None]).astype(np.complex64)

    def kspace(self):
        return self.with_noise(self.signal())

    def error(self, magnitude):
        """Of weighted images (..., y, x), within the head."""
        edge = (SIZE - self.rows) // 2
        truth = self.image[edge : SIZE - edge]
        return error(magnitude, np.broadcast_to(truth, magnitude.shape), (..., truth > 0.2))
