"""Weights in the data term: an echo or a shot counts in full, unless its residual is far above what noise explains.

The residual is against the model of the image. A spike, a discharge that puts a burst into every coil during one
readout, leaves it in one echo. A move through the slice leaves it in a whole shot. Signal loss and moves within the
slice leave none, since they are terms of the model: see `single_image`.

The limits are from `make benchmark PARTS=health`. Data are in units of the noise.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.data.acquisition import shot_of
from msdwi.recon.dispatch import Solver
from msdwi.recon.gains import reduced
from msdwi.recon.poses import Plane
from msdwi.recon.single_image import SingleImage, brighter_half

MODEL_ERROR = 0.05  # of the signal: no residual below this share counts
SAMPLE_LIMIT = 64.0  # times a sample's expected power; a lower spike adds under 1% to an image's error
SHOT_LIMIT = 1.3  # over the SNR; below it, leaving a shot out adds more noise than it removes error
LOSS_LIMIT = 0.6  # over the SNR, added to the model's error: a smaller loss of signal may be noise
STILL = 0.1  # pixels, and 1 over the SNR more: a shot that is so near the others has their pose
ROUNDS = 4  # a large outlier hides smaller ones
# These two only spare the time of looking closer at images that are plainly right.
SUSPECT_RESIDUAL = 1.03  # a shot's, over that of the slice's better shots
SUSPECT_MOVE = 0.01  # of the image: how much of the shots' differences their poses explain


def outliers(measured: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The height of each echo's outlier, or zero. The echoes (echo, coil, kx) are one shot's, in order.

    A sample is expected to miss by the noise, by a share of the signal, and as its neighbours in ky do.
    """
    if len(measured) < 2:
        return np.zeros(len(measured))
    power, signal = (np.mean(abs(part) ** 2, axis=1) for part in (measured - model, model))
    padded = np.pad(power, [(1, 1), (2, 2)], "reflect")
    neighbours = np.lib.stride_tricks.sliding_window_view(np.minimum(padded[:-2], padded[2:]), 5, axis=1).max(-1)
    expected = max(float(np.median(power)), 1) + neighbours / 4 + MODEL_ERROR**2 * signal
    return np.asarray(np.sqrt(power.max(1, where=power > SAMPLE_LIMIT * expected, initial=0)))


def worst(heights: np.ndarray) -> np.ndarray:
    """Which of an image's outliers (..., echo) to drop now. Far lower ones may be the errors that these cause."""
    return np.asarray(heights > 0.2 * heights.max(-1, keepdims=True))


def _heights(solver: Solver, image: int, shot: int, view: np.ndarray) -> np.ndarray:
    """The `outliers` among all of an image's lines, of one shot against its `view` (row, x) of the image."""
    own = shot_of(solver.encoding.patterns) == shot
    model = solver.encoding_of(image).forward(shot, view)
    measured = solver.lines.cropped(own).image(image) / np.float32(solver.unit)
    heights = np.zeros(len(own))
    heights[own] = outliers(np.where(solver.sound[image, own, None, None], measured, model), model)
    return heights


def drop_outlying_echoes(solver: Solver) -> None:
    """Solve again without them: the other echoes and coils fill their place."""
    images = np.arange(len(solver.lines))
    for _ in range(ROUNDS):
        heights = np.zeros_like(solver.dropped)
        residual = solver.misfit / solver.encoding.samples
        suspects = residual >= min(SUSPECT_RESIDUAL * np.quantile(residual, 0.25), residual.max())
        for image, shot in np.argwhere(suspects & np.isin(range(len(heights)), images)[:, None]):
            heights[image] += _heights(solver, image, shot, solver.shots[image, shot])
        solver.dropped += heights * worst(heights)
        images = np.flatnonzero(heights.any(1))
        solver.solve(images)


def _norms(images: np.ndarray) -> np.ndarray:
    """Over the last two axes."""
    return np.asarray(np.sqrt(np.einsum("...yx,...yx->...", images, images)))


@dataclass(frozen=True, eq=False)
class ShotComparison:
    """What the magnitudes of one image's shots agree on, and how far they differ."""

    magnitude: np.ndarray  # (band, y, x): their root mean square
    snr: np.ndarray  # (band,): the typical signal over the noise of one k-space sample
    mismatch: np.ndarray  # (band,): their standard deviation, as a share of the image
    disagree: bool  # a shot may have lost signal or moved


def compare_shots(sizes: np.ndarray) -> ShotComparison:
    """From the magnitudes (shot, band, y, x). Right shots differ only in phase."""
    magnitude = np.sqrt(np.einsum("sbyx,sbyx->byx", sizes, sizes) / len(sizes))
    mean = sizes.mean(0)
    norms = _norms(magnitude) + 1e-20
    mismatch = np.sqrt((1 - (_norms(mean) / norms) ** 2).clip(0)) * np.any(mean, axis=(1, 2))
    smooth = reduced(sizes)
    standard = brighter_half(smooth)
    snr = (standard**2).sum((1, 2)) / (standard.sum((1, 2)) + 1e-20)
    loss = _norms((standard - smooth).clip(0)) / (_norms(standard) + 1e-20)
    if len(sizes) == 1 or (loss * snr > MODEL_ERROR * snr + LOSS_LIMIT).any():
        return ShotComparison(magnitude, snr, mismatch, len(sizes) > 1)
    changes = Plane(mean.shape[1:], np.ones(2)).changes(mean[None], np.zeros((1, 3))).reshape(3, -1)
    along = changes @ (sizes - mean).reshape(len(sizes), -1).T
    moves = np.sqrt(abs(along * np.linalg.lstsq(changes @ changes.T, along)[0]).sum(0)) / np.linalg.norm(norms)
    return ShotComparison(magnitude, snr, mismatch, bool(moves.max() > SUSPECT_MOVE))


@dataclass(frozen=True, eq=False)
class Realigned:
    """An image from the model of `single_image`."""

    magnitude: np.ndarray  # (band, y, x)
    shots: np.ndarray  # complex (shot, band, y, x): each one's view of it; zero for one that was left out
    misfit: float  # ‖A m − y‖² for a sample
    unexplained: float  # the share of the image, in the shots that count
    poses: np.ndarray  # (shot, 3), as in `poses`; zero if the head kept still
    lost: np.ndarray  # (shot, band): the share of the image that a shot lost, or zero
    left_out: np.ndarray  # (shot,): the unexplained share of a shot that does not count, or zero

    @property
    def has_cause(self) -> bool:
        return bool(self.poses.any() or self.lost.any() or self.left_out.any())

    @property
    def is_suspect(self) -> bool:
        """Whether too many shots lost signal. Wrong coil maps darken each in a place of its own."""
        return bool(np.count_nonzero(self.lost, axis=0).max() >= max(len(self.lost) / 2, 2))


def _about_mean(poses: np.ndarray, used: np.ndarray, snr: np.ndarray, pixel_mm: float, radius_mm: float) -> np.ndarray:
    """The poses from their mean. One twitch among three or more still shots does not move that.

    `snr` is each shot's.
    """
    places = poses * [1, 1, radius_mm] / pixel_mm
    is_still = used & (np.linalg.norm(places - np.median(places[used], axis=0), axis=1) * snr < STILL * snr + 1)
    if is_still.sum() == used.sum():
        return np.zeros_like(poses)
    counted = is_still if is_still.sum() >= max(used.sum() - 1, 3) else used
    return np.asarray((poses - poses[counted].mean(0)) * used[:, None])


def realign(solver: Solver, image: int, snr: np.ndarray, fov_mm: np.ndarray) -> Realigned:
    """Fit one image to the data of shots that disagree. `snr` is (band,).

    An echo or a shot that stands out as unexplained is left out, as long as most shots remain.
    """
    encoding, lines = solver.sound_part(np.array([image]))
    shots = solver.by_band(solver.shots[image])
    model = SingleImage(encoding, lines.image(0) / np.float32(solver.unit), shots, fov_mm)
    alignment = model.start()
    standard = brighter_half(abs(shots))
    radius_mm = 2 * np.sqrt(np.average(model.fine.plane.x_mm**2, weights=standard.sum((0, 1)) + 1e-20))
    pixels = encoding.support.sum()
    # The noise's power is 1, unless the shots' own residual shows that it is not.
    least, most = solver.misfit[image].sum() / np.maximum(encoding.samples.sum() - pixels * np.r_[1, len(shots)], 1)
    noise = np.clip(1, least, most)
    signal = np.median(solver.explained[image]) + 1e-20
    left_out = np.zeros(len(shots))
    while True:
        used = left_out == 0
        alignment = model.align(alignment, 1.0 * used)
        gains = model.gains(alignment, used).clip(max=1)
        loss = _norms((1 - gains) * standard) / (_norms(standard) + 1e-20)
        lost = loss * (loss * snr > MODEL_ERROR * snr + LOSS_LIMIT) * used[:, None]
        gains = np.where(lost[..., None, None] > 0, gains, 1) * used[:, None, None, None]
        by_shot = snr.max() * (1 - lost.min(1))
        poses = _about_mean(alignment.poses, used, by_shot, model.fine.plane.pixel_mm.min(), radius_mm)
        found, views, energies = model.solve(alignment, poses, gains)

        excess = (energies - noise * (encoding.samples - pixels / 2 / used.sum())) * used
        shares = np.sqrt((excess - np.quantile(excess[used], 0.5, method="lower")).clip(0) / signal) * used
        stands_out = shares.max() > max(MODEL_ERROR, SHOT_LIMIT / snr.max())
        shot = shares.argmax()
        if stands_out and np.count_nonzero(solver.dropped[image]) < ROUNDS:
            heights = _heights(solver, image, shot, views[shot].reshape(encoding.shape))
            if heights.any():
                solver.dropped[image] += heights * worst(heights)
                solver.solve(np.array([image]))
                return realign(solver, image, snr, fov_mm)
        if not (stands_out and used.sum() - 1 > len(shots) / 2):
            break
        left_out[shot] = shares[shot]
    samples = encoding.samples @ used
    unexplained = np.sqrt(max(excess.sum() - 3 * noise * np.sqrt(samples), 0) / (signal * used.sum()))
    support = model.fine.support
    return Realigned(
        abs(found) * support, views * support, energies @ used / samples, unexplained, poses, lost, left_out
    )
