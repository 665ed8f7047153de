"""Which volumes each model is fitted to, and what a gradient table is too small for. The workflow leaves that out."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from msdwi.data.shells import SHELL_GAP, describe_bvals, forms_shells, is_b0, shells
from msdwi.errors import InputError
from msdwi.settings.config import FitSettings

TENSOR_B = 1000.0  # s/mm²; where tensors of the brain are customarily measured
TENSOR_MAX_B = 1550.0  # s/mm²; b=1500 with its scatter. Above it the brain's signal is far from one exponential
MAX_TRACE_MISFIT = 0.1  # three directions may be about 7° from orthogonal
MAX_ORDER = 8
DISTINCT_DEG = 7.0  # repeats of one direction stay closer than this after the correction for motion
MAX_CONDITION = 30.0  # of a harmonic design; evenly spread directions give 1 to 3, or about 10 with none to spare
# A fit is promised for the directions as acquired, and made with those that the head's motion turned. The limits
# above choose the volumes. These only refuse a fit, and so leave room for that.
TURNED_DISTINCT_DEG = 2.0
TURNED_CONDITION = 1000.0


@dataclass(frozen=True, eq=False)
class Shell:
    """The weighted volumes of a fit: one shell or, for the tensor, several."""

    bvalue: int  # their mean
    volumes: np.ndarray  # indices of its weighted volumes
    directions: int  # distinct ones
    order: int  # the highest harmonic order that they determine; a tensor needs 2


def coefficient_count(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def distinct(gradients: np.ndarray, degrees: float = DISTINCT_DEG) -> np.ndarray:
    """The directions without repeats and opposites."""
    kept = np.zeros((0, 3))
    for gradient in gradients:
        if not (abs(kept @ gradient) > np.cos(np.radians(degrees))).any():
            kept = np.vstack([kept, gradient])
    return kept


def _supported_order(directions: np.ndarray, highest: int, condition: float) -> int:
    """The highest even order up to `highest` whose harmonics the directions determine stably, or 0.

    By the addition theorem, Σ (2l + 1) P_l(g·h) is the design times its transpose, so no basis is needed.
    """
    cosines = directions @ directions.T
    for order in range(highest, 0, -2):
        if (count := coefficient_count(order)) <= len(directions):
            weights = [(2 * degree + 1) * (degree % 2 == 0) for degree in range(order + 1)]
            squares = np.linalg.eigvalsh(np.polynomial.legendre.legval(cosines, weights))
            if squares[-count] * condition**2 >= squares[-1]:
                return order
    return 0


def trace_weights(gradients: np.ndarray, bvals: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights w, which sum to 1, that bring Σ w g gᵀ nearest to I / 3, and the relative misfit that is left.

    With no misfit, the weighted mean of the apparent diffusivities is the mean diffusivity of any tensor. Repeats of
    a direction share their weight in proportion to b², as the precision of an apparent diffusivity does.
    """
    dyads = np.einsum("va,vb->abv", gradients, gradients).reshape(9, -1)
    isotropic = np.eye(3).ravel() / 3
    weights = bvals * np.linalg.lstsq(dyads * bvals, isotropic, rcond=1 / MAX_CONDITION)[0]
    weights /= weights.sum()
    return weights, float(np.linalg.norm(dyads @ weights - isotropic) / np.linalg.norm(isotropic))


def _shell(bvals: np.ndarray, gradients: np.ndarray, volumes: np.ndarray, highest: int, turned: bool = False) -> Shell:
    directions = distinct(gradients[volumes], TURNED_DISTINCT_DEG if turned else DISTINCT_DEG)
    order = _supported_order(directions, highest, TURNED_CONDITION if turned else MAX_CONDITION)
    return Shell(round(bvals[volumes].mean()), volumes, len(directions), order)


def _groups(bvals: np.ndarray, source: str | Path) -> dict[int, np.ndarray]:
    if not is_b0(bvals).any():
        raise InputError(source, "has no b=0 volume, which the fits need")
    if is_b0(bvals).all():
        raise InputError(source, "has only b=0 volumes")
    return shells(bvals)


def _asked_for(bvals: np.ndarray, wanted: float, name: str, source: str | Path) -> np.ndarray:
    """The volumes of the shell that the setting `name` gives."""
    groups = _groups(bvals, source)
    nearest = min(groups, key=lambda bvalue: abs(bvalue - wanted))
    if abs(nearest - wanted) > max(SHELL_GAP, 0.05 * wanted):
        raise InputError(source, f"has no shell at b={wanted:g}, which fit.{name} asks for ({describe_bvals(bvals)})")
    return groups[nearest]


def _lowest_first(groups: dict[int, np.ndarray], ceiling: float) -> Iterator[np.ndarray]:
    """The volumes of the shells up to `ceiling`, and then those with one more shell each time."""
    members = list(groups.values())
    start = sum(bvalue <= ceiling for bvalue in groups)
    for count in range(max(start, 1), len(members) + 1):
        yield np.sort(np.concatenate(members[:count]))


def _too_few(shell: Shell, where: str, needer: str, order: int) -> str:
    needed = coefficient_count(order)
    has = f"has {shell.directions} distinct direction{'s' * (shell.directions != 1)} {where}"
    spread = ", but too near one plane or cone" if shell.directions >= needed else ""
    return f"{has}{spread}, and {needer} needs {needed} well spread ones"


def tensor_shell(
    bvals: np.ndarray,
    gradients: np.ndarray,
    settings: FitSettings,
    source: str | Path = "series",
    *,
    turned: bool = True,
) -> Shell:
    """Every volume up to `TENSOR_MAX_B`, or up to the shell nearest `TENSOR_B` that determines a tensor by itself.

    `turned` is for the directions after the correction, and False for those as acquired.
    """
    if settings.tensor_shell is not None:
        choices = iter([_asked_for(bvals, settings.tensor_shell, "tensor_shell", source)])
    else:
        groups = _groups(bvals, source)
        complete = [bvalue for bvalue, volumes in groups.items() if _shell(bvals, gradients, volumes, 2).order]
        nearest = min(complete, key=lambda bvalue: abs(np.log(bvalue / TENSOR_B)), default=0)
        choices = _lowest_first(groups, max(nearest, TENSOR_MAX_B))
    for volumes in choices:
        shell = _shell(bvals, gradients, volumes, 2)
        if shell.order:
            return shell
    if turned and (barely := _shell(bvals, gradients, volumes, 2, turned)).order:
        return barely
    where = "in all" if settings.tensor_shell is None else f"at b={shell.bvalue}"
    raise InputError(source, _too_few(shell, where, "a tensor", 2))


def diffusivity_shell(
    bvals: np.ndarray, gradients: np.ndarray, source: str | Path = "series", max_misfit: float = MAX_TRACE_MISFIT
) -> Shell:
    """The lowest volumes that determine a mean diffusivity without a tensor."""
    for volumes in _lowest_first(_groups(bvals, source), TENSOR_MAX_B):
        if trace_weights(gradients[volumes], bvals[volumes])[1] <= max_misfit:
            return _shell(bvals, gradients, volumes, 2)
    raise InputError(source, "has no directions that weight all axes alike, as three orthogonal ones do")


def qball_shell(
    bvals: np.ndarray,
    gradients: np.ndarray,
    settings: FitSettings,
    source: str | Path = "series",
    *,
    turned: bool = True,
) -> Shell:
    """The shell that determines the highest harmonic order, and of those the highest."""
    if settings.qball_shell is not None:
        choices = [_asked_for(bvals, settings.qball_shell, "qball_shell", source)]
    else:
        choices = list(_groups(bvals, source).values())
    order = settings.harmonic_order
    found = [_shell(bvals, gradients, volumes, order or MAX_ORDER) for volumes in choices]
    best = max(found, key=lambda shell: (shell.order, shell.bvalue))
    if best.order >= (order or 2):
        return best
    largest = max(found, key=lambda shell: shell.directions)
    if turned and (barely := _shell(bvals, gradients, largest.volumes, order or 2, turned)).order >= (order or 2):
        return barely
    needer = f"fit.harmonic_order {order}" if order else "q-ball"
    cause = _too_few(largest, f"on its fullest shell (b={largest.bvalue})", needer, order or 2)
    raise InputError(source, cause + ("" if forms_shells(bvals) else "; its b-values do not form shells"))


@dataclass(frozen=True)
class Skipped:
    """A sentence for each step that is left out, and None for those that run."""

    tensor: str | None = None
    diffusivity: str | None = None  # the mean diffusivity, with or without a tensor
    qball: str | None = None
    comparison: str | None = None

    @property
    def sentences(self) -> list[str]:
        return [sentence for sentence in astuple(self) if sentence]


def _reason(outcome: str, choose: Callable[[], object]) -> str | None:
    try:
        choose()
    except InputError as error:
        return f"{outcome}: the scan {error.cause}."
    return None


def skipped_fits(bvals: np.ndarray, gradients: np.ndarray) -> Skipped:
    """The fits that no setting would make possible."""
    tensor = _reason("The tensor fit is skipped", lambda: tensor_shell(bvals, gradients, FitSettings(), turned=False))
    diffusivity = tensor and _reason("There is no mean diffusivity", lambda: diffusivity_shell(bvals, gradients))
    qball = _reason("The q-ball fit is skipped", lambda: qball_shell(bvals, gradients, FitSettings(), turned=False))
    return Skipped(tensor, diffusivity, qball)


def unmet_settings(bvals: np.ndarray, gradients: np.ndarray, settings: FitSettings) -> list[str]:
    """A sentence for each fit that is possible, but not as the settings ask."""
    skipped = skipped_fits(bvals, gradients)
    tensor = skipped.tensor is None and _reason(
        "The tensor fit will fail", lambda: tensor_shell(bvals, gradients, settings, turned=False)
    )
    qball = skipped.qball is None and _reason(
        "The q-ball fit will fail", lambda: qball_shell(bvals, gradients, settings, turned=False)
    )
    return [sentence for sentence in (tensor, qball) if sentence]
