"""A head's pose within the slice: its shift along y and along x in mm, and its turn in radians, from x towards y."""

import numpy as np

from msdwi.numerics.fourier import derivative, phasor


class Plane:
    """The pixels of one band, `pixel_mm` apart along y and x."""

    def __init__(self, shape: tuple[int, int], pixel_mm: np.ndarray) -> None:
        self.shape = shape
        self.pixel_mm = pixel_mm
        y, x = (
            (np.arange(count, dtype="f4") - count // 2) * float(mm) for count, mm in zip(shape, pixel_mm, strict=True)
        )
        self.y_mm = y[:, None]
        self.x_mm = x
        self._slopes = [derivative(count) / float(mm) for count, mm in zip(shape, pixel_mm, strict=True)]

    def changes(self, images: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """How `images` (shot, band, y, x), which lie at `poses` (shot, 3), change with each of the three: (3, ...)."""
        along_y, along_x = -self._slopes[0] @ images, -images @ self._slopes[1].T
        shift_y, shift_x = poses.T[:2, :, None, None, None].astype(np.float32)
        return np.array([along_y, along_x, along_y * (self.x_mm - shift_x) - along_x * (self.y_mm - shift_y)])


class Moves:
    """Puts a real image at each shot's pose, by three shears in Fourier space. They blur nothing, and keep the norm.

    Unser et al., IEEE Trans Image Process 1995;4:1371.
    """

    def __init__(self, plane: Plane, poses: np.ndarray) -> None:
        self.shape = plane.shape
        shift_y, shift_x, turn = poses.T[:, :, None, None, None].astype(np.float32)
        cycles_y, cycles_x = (
            np.fft.rfftfreq(n, mm).astype("f4") for n, mm in zip(plane.shape, plane.pixel_mm, strict=True)
        )
        slant = np.tan(turn / 2)
        shears_mm = slant * plane.x_mm, shift_x - np.sin(turn) * plane.y_mm, shift_y + slant * (plane.x_mm - shift_x)
        cycles = cycles_y[:, None], cycles_x, cycles_y[:, None]
        self._ramps = [phasor(-2 * np.pi * one * mm) for one, mm in zip(cycles, shears_mm, strict=True)]

    def _sheared(self, images: np.ndarray, ramps: list[np.ndarray]) -> np.ndarray:
        for axis, ramp in zip((-2, -1, -2), ramps, strict=True):
            images = np.fft.irfft(np.fft.rfft(images, axis=axis) * ramp, self.shape[axis], axis)
        return images

    def forward(self, image: np.ndarray) -> np.ndarray:
        """From (band, y, x) to (shot, band, y, x)."""
        return self._sheared(image, self._ramps)

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        return np.asarray(self._sheared(images, [ramp.conj() for ramp in self._ramps[::-1]]).sum(0))
