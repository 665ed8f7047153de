"""The gradient check: is there a flip, swap or frame of the table under which fibres follow the anatomy better?

A voxel is more like its neighbours along its fibre than across it. Summing d dᵀ over the directions d to the
neighbours, weighted by how alike their tensors are, gives a matrix L that points along the bundle and does not depend
on the table's frame. A table transformed by an orthogonal R turns the fibre's matrix F = v vᵀ into R F Rᵀ. So the
covariance of L and F over the brain, measured once, scores every R: the score is their correlation. Means are removed
for each direction and each voxel, so that the voxel shape, the noise and the slab's outline favour no table.
"""

import logging
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy import ndimage

from msdwi.data.frames import fsl_axes, unit, voxel_axes
from msdwi.data.notes import Notes
from msdwi.data.scan import Description
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.files import write_json
from msdwi.io.gradients.orientation import axes_matrix, axes_name
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series
from msdwi.models.requirements import tensor_shell
from msdwi.models.voxels import CHUNK, load_masked
from msdwi.numerics.parallel import in_order
from msdwi.settings.config import FitSettings

FORMAT_VERSION = 1

CELLS = 100  # across the field of view; finer voxels are averaged, for speed and against noise
BLOCKS = 16  # across the field of view; blocks count as independent samples
REACH = 2.3  # cells, to the furthest neighbour
RIM = 2  # cells left out at the mask's edge, where misregistration passes for anisotropy
MIN_CORRELATION = 0.5  # between adjacent slices, over that within them; below this the slices are not neighbours

ALARM_Z = 3.5  # standard errors by which another table must win; there are dozens of them to win by chance
ALARM_RATIO = 0.85  # and the table in use must score less than this share of the winner's
DISTINCT_Z = 2.0  # two tables whose scores are closer than this many standard errors cannot be told apart
MIN_BLOCKS = 30  # about an eighth of a slice; fewer give no standard error to rely on
SAME_DEG = 2.0  # frames closer than this give the same table
SIGNED_PERMUTATIONS = [  # 24, not 48: diffusion cannot tell g from -g
    np.diag(signs) @ np.eye(3)[list(order)]
    for order in permutations(range(3))
    for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])
]
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Continuity:
    moments: np.ndarray  # (block, 3, 3, 3, 3): each block's share of the correlation of L_ab with F_cd, in world RAS
    across_slices: bool  # whether neighbours in other slices could be used

    def shares(self, transforms: np.ndarray) -> np.ndarray:
        """(transform, block), which sum to the scores of the tables R g, for `transforms` R of shape (n, 3, 3)."""
        products = np.einsum("nac,nbd->nabcd", transforms, transforms)
        return products.reshape(-1, 81) @ self.moments.reshape(-1, 81).T


def _binned(image: np.ndarray, factors: np.ndarray) -> np.ndarray:
    cells = np.array(image.shape) // factors
    parts = [
        image[tuple(slice(start, count * step, step) for start, count, step in zip(at, cells, factors, strict=True))]
        for at in np.ndindex(*factors)
    ]
    return sum(parts[1:], parts[0].astype(np.float32)) / np.float32(len(parts))


def _traceless(tensors: np.ndarray) -> np.ndarray:
    return tensors - np.einsum("...aa", tensors)[..., None, None] * np.eye(3, dtype=tensors.dtype) / 3


def _anisotropy(series: Series, mask: np.ndarray, factors: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's traceless tensor over the whole tensor's norm, which is proportional to FA, and where it is known."""
    shell = tensor_shell(series.bvals, series.gradients, FitSettings())
    inside = ndimage.binary_erosion(_binned(mask, factors) > 0.5, iterations=RIM, border_value=1)

    def cells(volume: int) -> np.ndarray:
        return _binned(series.data[..., volume], factors)[inside]

    unweighted = np.mean(list(in_order(cells, np.flatnonzero(is_b0(series.bvals)).tolist(), threads)), 0)
    signal = np.transpose(list(in_order(cells, shell.volumes, threads)))
    known = np.isfinite(signal).all(1) & np.isfinite(unweighted) & (unweighted > 0) & (signal.max(1) > 0)
    inside[inside] = known
    signal = np.maximum(signal[known], 0.02 * signal[known].max(1, keepdims=True))
    gradients = series.gradients[shell.volumes]
    design = series.bvals[shell.volumes, None] * np.einsum("va,vb->vab", gradients, gradients).reshape(-1, 9)
    tensors = (np.log(unweighted[known, None] / signal) @ np.linalg.pinv(design, 1e-8).T).reshape(-1, 3, 3)
    anisotropy = np.zeros((*inside.shape, 3, 3), np.float32)
    anisotropy[inside] = _traceless(tensors) / np.linalg.norm(tensors, axis=(1, 2), keepdims=True).clip(1e-9)
    return anisotropy, inside


def _linked_axes(anisotropy: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The axes along which adjacent cells are alike: not that of a single slice, nor of slices far apart."""
    centred = (anisotropy - anisotropy[inside].mean(0)) * inside[..., None, None]
    correlations = np.zeros(3)
    for axis in range(3):
        values = np.moveaxis(centred, axis, 0)
        known = np.moveaxis(inside, axis, 0)
        pairs = known[1:] & known[:-1]
        first = values[1:][pairs]
        second = values[:-1][pairs]
        correlations[axis] = np.vdot(first, second) / max(float(np.linalg.norm(first) * np.linalg.norm(second)), 1e-9)
    return correlations > MIN_CORRELATION * correlations.clip(0).max()


def _likeness(
    anisotropy: np.ndarray, inside: np.ndarray, offsets: np.ndarray, directions: np.ndarray, threads: int
) -> np.ndarray:
    """L for each cell inside, (cell, 9)."""
    margin = int(REACH)
    numbers = np.full(inside.shape, -1)
    numbers[inside] = np.arange(inside.sum())
    numbers = np.pad(numbers, margin, constant_values=-1)
    cells = np.argwhere(inside) + margin
    tensors = anisotropy[inside].reshape(-1, 9)
    sizes = np.linalg.norm(tensors, axis=1)
    alike = np.zeros((len(offsets), len(cells)), np.float32)
    present = np.zeros((len(offsets), len(cells)), bool)

    def compare(index: int) -> None:
        others = numbers[tuple((cells + offsets[index]).T)]
        present[index] = there = others >= 0
        if there.any():
            distance = np.linalg.norm(tensors - tensors[others], axis=1) / (sizes + sizes[others] + 1e-3)
            alike[index] = distance[there].mean() - distance

    list(in_order(compare, range(len(offsets)), threads))
    alike -= (alike * present).sum(0) / present.sum(0).clip(1)
    likeness = (alike * present).T @ np.einsum("na,nb->nab", directions, directions).reshape(-1, 9).astype(np.float32)
    strength = np.linalg.norm(likeness, axis=1, keepdims=True)
    return likeness / (strength + strength.mean()).clip(1e-9)


def _measure_continuity(series: Series, mask: np.ndarray, threads: int = 1) -> Continuity:
    shape = np.array(mask.shape)
    view_mm = (shape * series.voxel_mm).max()
    factors = np.clip(np.rint(view_mm / CELLS / series.voxel_mm), 1, np.maximum(shape // 4, 1)).astype(int)
    anisotropy, inside = _anisotropy(series, mask, factors, threads)
    if not inside.any():
        return Continuity(np.zeros((0, 3, 3, 3, 3)), False)
    cell_mm = series.voxel_mm * factors
    linked = _linked_axes(anisotropy, inside)
    offsets = np.array(list(product(*(range(-int(REACH) * on, int(REACH) * on + 1) for on in linked.tolist()))))
    near = (np.linalg.norm(offsets * cell_mm, axis=1) <= REACH * np.median(cell_mm)) | (abs(offsets).max(1) == 1)
    offsets = offsets[near & offsets.any(1)]
    likeness = _likeness(anisotropy, inside, offsets, unit((offsets * cell_mm) @ voxel_axes(series.affine).T), threads)

    tensors = anisotropy[inside].astype(float)
    chunks = np.array_split(tensors, len(tensors) // CHUNK + 1)
    fibre = np.concatenate([vectors[..., -1] for _, vectors in in_order(np.linalg.eigh, chunks, threads)])
    weight = np.linalg.norm(tensors, axis=(1, 2))[:, None]
    weight = (weight - np.median(weight)).clip(0)  # white matter: the cortex's fibres cross the sheet that they form
    fibres = np.einsum("na,nb->nab", fibre, fibre).reshape(-1, 9)
    fibres = weight * (fibres - (weight * fibres).sum(0) / max(weight.sum(), 1e-9))
    fibres /= max(float(np.linalg.norm(likeness) * np.linalg.norm(fibres)), 1e-9)

    block = np.maximum(view_mm / BLOCKS / cell_mm, 2 * REACH * np.median(cell_mm) / cell_mm)
    blocks = np.unique((np.argwhere(inside) // block) @ [1 << 32, 1 << 16, 1], return_inverse=True)[1]
    moments = [[np.bincount(blocks, along * pointing) for pointing in fibres.T] for along in likeness.T]
    return Continuity(np.moveaxis(np.array(moments), -1, 0).reshape(-1, 3, 3, 3, 3), bool(linked.all()))


@dataclass(frozen=True, eq=False)
class Candidate:
    frame: str | None  # the value of gradients.frame, if that has to change
    axes: str  # the value of gradients.axes
    transform: np.ndarray  # from the directions in use to this table's, in world RAS

    def __str__(self) -> str:
        return f"`axes: {self.axes}`" + (f" with `frame: {self.frame}`" if self.frame else "")


def candidates(table: dict[str, Any]) -> list[Candidate]:
    """Each distinct table that the settings can give, starting with the one in use.

    `table` is a `Description`'s: the `axes` setting, the `frame` in use, and the `other_frames` by name.
    """
    frame = np.array(table["frame"])
    axes = axes_matrix(table["axes"])
    undo = np.linalg.inv(frame @ axes)
    options = [(None, frame, axes), *((None, frame, order) for order in SIGNED_PERMUTATIONS)]
    others = table["other_frames"].items()
    options += [(name, np.array(other), order) for order in SIGNED_PERMUTATIONS for name, other in others]
    found: list[Candidate] = []
    for name, columns, order in options:
        transform = columns @ order @ undo
        if all(abs(np.vdot(transform, known.transform)) < 1 + 2 * np.cos(np.radians(SAME_DEG)) for known in found):
            found.append(Candidate(name, axes_name(order), transform))
    return found


def _lead(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By how many standard errors the score with the blocks' shares `first` exceeds each of `second`."""
    difference = first - second
    error = np.sqrt(difference.shape[-1]) * difference.std(-1, ddof=1)
    return difference.sum(-1) / np.maximum(error, 1e-4)  # the floor is for tables that tie but for rounding


def _listed(options: list[Candidate]) -> str:
    more = f" and {len(options) - 3} more" if len(options) > 3 else ""
    return "; ".join(map(str, options[:3])) + more


def _result(verdict: str, summary: str, **details: Any) -> dict[str, Any]:
    notes = Notes(assumptions=[summary] * (verdict == "undecided"), warnings=[summary] * (verdict == "suspect"))
    return {
        "Verdict": verdict,
        "Summary": summary,
        "Suggestion": None,
        "Scores": [],
        **notes.sidecar(),
    } | details


def judge(continuity: Continuity, options: list[Candidate], caveat: str = "") -> dict[str, Any]:
    """The verdict on `options[0]`: consistent, suspect or undecided. `caveat` ends any advice."""
    if len(continuity.moments) < MIN_BLOCKS:
        return _result("undecided", "The gradient table was taken as given: there is too little tissue to check it.")
    shares = continuity.shares(np.array([option.transform for option in options]))
    scores = shares.sum(1)
    leads = _lead(shares[0], shares)
    ranking = [int(index) for index in np.argsort(-scores.round(6), kind="stable")]
    listing = [
        {"Frame": option.frame, "Axes": option.axes, "Score": round(scores[at], 4), "Z": round(-leads[at], 1) + 0.0}
        for at in ranking
        for option in [options[at]]
    ]
    details = {"Score": round(scores[0], 4), "Scores": listing}
    flat = "" if continuity.across_slices else " With no adjacent slices, a flip along the slice axis cannot be seen."

    clear = (-leads > ALARM_Z) & (scores[0] < ALARM_RATIO * scores) & (_lead(shares, np.zeros(1)) > ALARM_Z)
    if clear.any():
        level = [at for at in ranking if _lead(shares[ranking[0]], shares[at]) < DISTINCT_Z and at]
        best = next((at for at in level if options[at].frame is None), level[0])  # prefer the frame that was stated
        rivals = [options[at] for at in level if at != best]
        summary = (
            f"The gradient table looks flipped or swapped: fibre coherence is {scores[0]:.3f} as given, but "
            f"{scores[best]:.3f} with {options[best]} in the config's `gradients` section.{caveat}"
            + (f" These data cannot tell that from {_listed(rivals)}." if rivals else "")
            + f"{flat} Nothing was changed: check V1 against the anatomy before using any direction."
        )
        suggestion = {"axes": options[best].axes} | ({"frame": options[best].frame} if options[best].frame else {})
        return _result("suspect", summary, Suggestion=suggestion, **details)
    if rivals := [options[at] for at in ranking if at and options[at].frame is None and leads[at] < DISTINCT_Z]:
        summary = f"The gradient table was taken as given: fibre coherence cannot tell it from {_listed(rivals)}."
        return _result("undecided", summary + caveat + flat, **details)
    return _result(
        "consistent",
        "The fibres are more coherent with this gradient table than with any flip or swap of it.",
        **details,
    )


def check_table(
    series: Series, mask: np.ndarray, table: dict[str, Any] | None = None, threads: int = 1
) -> dict[str, Any]:
    """Judge a series' table. Without the `table` of its `Description`, the advice is for its own .bvec file."""
    try:
        continuity = _measure_continuity(series, mask, threads)
    except InputError:
        return _result("undecided", "The gradient table was taken as given: it has too few directions to be checked.")
    if table:
        return judge(continuity, candidates(table))
    own = {"axes": "x,y,z", "frame": fsl_axes(series.affine), "other_frames": {}}
    return judge(continuity, candidates(own), " Here x, y and z are the rows of the corrected series' .bvec file.")


def check_stage(paths: ScanPaths, threads: int = 1) -> None:
    """Check the gradient table against the anatomy. This warns, and changes nothing."""
    table = Description.load(paths.description).table if paths.description.exists() else None
    result = check_table(*load_masked(paths, threads), table, threads)
    log.log(logging.WARNING if result["Warnings"] else logging.INFO, result["Summary"])
    write_json(paths.gradient_check, {"FormatVersion": FORMAT_VERSION} | result)
