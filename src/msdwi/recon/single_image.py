"""One real image under every shot's own pose, phase and gain, for an image whose shots disagree:

    the echoes of shot s  =  A_s (c_s × the image at pose_s)

c_s is smooth and complex. The poses and c are fitted together with the image on the centre of k-space, by L-BFGS from
the solver's shots. The image is then solved at full size by conjugate gradients, at the mean pose. This is aligned
reconstruction (Cordero-Grande et al., IEEE Trans Comput Imaging 2016;2:266), with the shots' phases.

Data and images are in units of the noise.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.data.acquisition import shot_of
from msdwi.data.kspace import Lines
from msdwi.numerics.fourier import positions
from msdwi.recon.baselines.per_image import conjugate_gradients
from msdwi.recon.encoding import Encoding, hybrid_of
from msdwi.recon.poses import Moves, Plane
from msdwi.recon.solver.coarse import central, interpolation

SIZE = 64  # of the centre of k-space, in samples a side
PHASE_BLUR = 1 / 80  # of the field of view: the standard deviation with which the solver's shots give c its start
NODES = 14  # across the field of view, of the Gaussians that are added to c
GAIN_SPREAD = 0.3  # this and the next are priors, as standard deviations
POSE_SPREAD = np.array([0.05, 0.05, 0.2])  # shares of the field of view, and radians
EVALUATIONS = 40
CG_ITERATIONS = 10


def brighter_half(sizes: np.ndarray) -> np.ndarray:
    """The upper median over the shots, which those that lost signal do not darken."""
    return np.asarray(np.sort(sizes, axis=0)[len(sizes) // 2])


def _gaussians(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """(place, centre), with rows that add up to 1."""
    weights = np.exp(-0.5 * (np.subtract.outer(places, centres) / width) ** 2) + 1e-12
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


class _Level:
    """One image's data on one grid. `shots` (shot, band, y, x) are the solver's, and lie at the `fine` positions."""

    def __init__(
        self, encoding: Encoding, lines: np.ndarray, fov_mm: np.ndarray, shots: np.ndarray, fine: list[np.ndarray]
    ) -> None:
        self.encoding = encoding
        self.data = [hybrid_of(lines[shot_of(encoding.patterns) == shot]) for shot in range(encoding.shots)]
        self.plane = Plane((encoding.height, encoding.shape[1]), fov_mm / [encoding.rows, encoding.shape[1]])
        self.positions = [positions(encoding.height, encoding.rows), positions(encoding.shape[1])]
        down, across = (_gaussians(*pair, PHASE_BLUR) for pair in zip(self.positions, fine, strict=True))
        smooth = down @ (shots * abs(shots)) @ across.T
        self.phases = smooth / (abs(smooth) + 1e-20)
        nodes = (np.linspace(axis[0], axis[-1], round(NODES * np.ptp(axis)) + 1) for axis in fine)
        self.bases = [_gaussians(*pair, 0.6 / NODES) for pair in zip(self.positions, nodes, strict=True)]
        self.support = encoding.support.reshape(encoding.bands, *self.plane.shape)
        self.diagonal = np.array([len(pattern.ky) / encoding.rows for pattern in encoding.patterns], np.float32)

    def smooth(self, nodes: np.ndarray) -> np.ndarray:
        return np.asarray(self.bases[0] @ nodes @ self.bases[1].T)

    def to_nodes(self, images: np.ndarray) -> np.ndarray:
        return np.asarray(self.bases[0].T @ images @ self.bases[1])

    def residuals(self, shots: np.ndarray, data: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Each shot's ‖A m − y‖², and Aᴴ(A m − y), with y that many times the data."""
        energies = np.zeros(len(shots))
        pulls = np.empty_like(shots)
        for shot, measured in enumerate(self.data):
            residual = self.encoding.to_hybrid(shot, shots[shot].reshape(self.encoding.shape)) - data * measured
            energies[shot] = np.vdot(residual, residual).real
            pulls[shot] = self.encoding.from_hybrid(shot, residual).reshape(shots.shape[1:])
        return energies, pulls


@dataclass(frozen=True, eq=False)
class ShotFit:
    image: np.ndarray  # (band, y, x), on the coarse grid
    poses: np.ndarray  # (shot, 3)
    nodes: np.ndarray  # complex (shot, band, y, x): c over the phase that it began with


class SingleImage:
    """`lines` (line, coil, kx) and the solver's `shots` (shot, band, y, x) are one image's; `fov_mm` is (y, x)."""

    def __init__(self, encoding: Encoding, lines: np.ndarray, shots: np.ndarray, fov_mm: np.ndarray) -> None:
        fine = [positions(encoding.height, encoding.rows), positions(encoding.shape[1])]
        coarse, centre_lines = central(encoding, Lines.of_images(lines[None]), SIZE, SIZE)
        self.fine = _Level(encoding, lines, fov_mm, shots, fine)
        self.coarse = _Level(coarse, centre_lines.image(0), fov_mm, shots, fine)
        self.sizes = abs(shots)
        self.pose_spread = POSE_SPREAD * [*fov_mm, 1]

    def start(self) -> ShotFit:
        """With the brighter half of the shots for the image, and one gain for each of the others."""
        standard = brighter_half(self.sizes)
        down, across = map(interpolation, self.fine.positions, self.coarse.positions)
        totals = self.sizes.sum((2, 3), keepdims=True)
        gains = totals / (brighter_half(totals) + 1e-20) * np.ones_like(self.fine.to_nodes(self.sizes))
        return ShotFit(down.T @ standard @ across, np.zeros((len(gains), 3)), gains.astype("c8"))

    def align(self, start: ShotFit, weights: np.ndarray) -> ShotFit:
        """Fit the poses and c. `weights` (shot,) are 1, or 0 for a shot that does not count."""
        from scipy import optimize

        level = self.coarse
        by_shot = weights.astype(np.float32)[:, None, None, None]
        diagonal = level.diagonal[:, None, None, None]
        # Each unknown is in units of its own curvature, or L-BFGS would take hundreds of steps.
        slopes = level.plane.changes(start.image[None], np.zeros((1, 3)))
        curvatures = (
            np.full(start.image.shape, level.diagonal @ weights),
            np.outer(level.diagonal, (slopes**2).sum((1, 2, 3, 4))).mean(0) + self.pose_spread**-2 + 0 * start.poses,
            np.repeat(diagonal * level.to_nodes(start.image**2) / 2 + GAIN_SPREAD**-2, 2, -1),
        )
        scale = np.concatenate([one.ravel() for one in curvatures]) ** -0.5
        ends = np.cumsum([one.size for one in curvatures])[:-1]
        origin = np.concatenate([one.ravel() for one in (start.image, start.poses, start.nodes.view(np.float32))])

        def parts(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values = np.split((origin + scale * steps).astype(np.float32), ends)
            image, poses, nodes = (part.reshape(one.shape) for part, one in zip(values, curvatures, strict=True))
            return image, poses, nodes.view(np.complex64)

        def cost(steps: np.ndarray) -> tuple[float, np.ndarray]:
            image, poses, nodes = parts(steps)
            moves = Moves(level.plane, poses)
            moved = moves.forward(image)
            factors = level.phases * level.smooth(nodes)
            energies, pulls = level.residuals(factors * moved)
            pulls *= by_shot
            on_moved = (factors.conj() * pulls).real
            change = nodes - start.nodes
            gradients = (
                moves.adjoint(on_moved),
                np.einsum("psbyx,sbyx->sp", level.plane.changes(moved, poses), on_moved) + poses / self.pose_spread**2,
                (level.to_nodes(level.phases.conj() * pulls * moved) + change / GAIN_SPREAD**2).view(np.float32),
            )
            priors = ((poses / self.pose_spread) ** 2).sum() + (abs(change) ** 2).sum() / GAIN_SPREAD**2
            return (energies @ weights + priors) / 2, scale * np.concatenate([one.ravel() for one in gradients])

        options = {"maxfun": EVALUATIONS, "ftol": 1e-5}
        found = optimize.minimize(cost, np.zeros(len(scale)), jac=True, method="L-BFGS-B", options=options)
        return ShotFit(*parts(found.x))

    def gains(self, alignment: ShotFit, used: np.ndarray) -> np.ndarray:
        """|c| (shot, band, y, x) at full size, against that of the brighter half of the `used` shots."""
        sizes = abs(self.fine.smooth(alignment.nodes))
        return np.asarray(sizes / (brighter_half(sizes[used]) + 1e-20))

    def solve(self, alignment: ShotFit, poses: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, ...]:
        """The image (band, y, x) at full size, each shot's view m of it, and each shot's ‖A m − y‖²."""
        level = self.fine
        moves = Moves(level.plane, poses)
        smooth = level.smooth(alignment.nodes)
        factors = level.phases * smooth * (gains.astype(np.float32) / (abs(smooth) + 1e-20))
        start = brighter_half(self.sizes)
        ridge = np.float32(1 / max(np.mean(start[level.support] ** 2), 1))  # as in a Wiener filter

        def normal(image: np.ndarray, data: float = 0.0) -> np.ndarray:
            pulls = level.residuals(factors * moves.forward(image), data)[1]
            return moves.adjoint((factors.conj() * pulls).real) + ridge * image

        step, _ = conjugate_gradients(normal, -normal(start, 1.0), None, CG_ITERATIONS, tolerance=2e-3 * start.size)
        image = start + step
        shots = factors * moves.forward(image)
        return image, shots, level.residuals(shots)[0]
