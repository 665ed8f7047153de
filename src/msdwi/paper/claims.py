"""Whether the paper's claims hold: claims.tsv, and quality.tsv beside it.

A `Claim` names two methods and a score. The ratio of their scores, with its confidence interval, is a `Finding`, which
holds if the whole interval meets the claim's `Criterion`.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from msdwi.files import write_text
from msdwi.models.comparison import REGIONS
from msdwi.paper import scores
from msdwi.paper.contents import FIGURES, LABELS, MUSES, Role, methods_of
from msdwi.paper.measures import Jackknife, median
from msdwi.paper.resolution import Resolutions, direction_difference, peak_difference
from msdwi.paper.shown import ShownSlices
from msdwi.settings.config import FitSettings

MARGIN = 1.05  # two values differ if one is this many times the other, and are equivalent otherwise
NO_TRUTH, NO_PARTNER = "needs a ground truth", "needs a single-shot scan"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Criterion:
    """The value must lie between the bounds."""

    least: float = -math.inf
    most: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.least):
            return f"at most {self.most:.3g}"
        return f"at least {self.least:.3g}" if math.isinf(self.most) else f"{self.least:.3g} to {self.most:.3g}"


HIGHER, LOWER, EQUIVALENT = Criterion(least=MARGIN), Criterion(most=1 / MARGIN), Criterion(1 / MARGIN, MARGIN)
AGREEMENT = Criterion(most=10.0)  # degrees
Test = tuple[scores.Score, Criterion]


@dataclass(frozen=True)
class Finding:
    """A value within its interval. NaN stands for what could not be measured, and `note` says why."""

    measure: str
    criterion: Criterion
    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    parts: tuple[float, float] = (math.nan, math.nan)  # of a ratio
    note: str = "too few voxels, directions or unacquired lines"

    @classmethod
    def ratio(cls, measure: str, criterion: Criterion, first: Jackknife, second: Jackknife) -> Self:
        ratio = first / second
        return cls(measure, criterion, ratio.value, ratio.interval, (first.value, second.value))

    @property
    def held(self) -> str:
        """A claim is decided only if the whole interval lies on one side of each bound."""
        low, high = self.interval
        if math.isnan(self.value):
            return "not tested"
        if self.criterion.least <= low and high <= self.criterion.most:
            return "yes"
        return "no" if high < self.criterion.least or self.criterion.most < low else "undecided"

    def row(self, item: str, claim: str, data: str) -> dict[str, object]:
        return {
            "item": item,
            "claim": claim,
            "measure": self.measure,
            "value": self.value,
            "criterion": str(self.criterion),
            "held": self.held,
            "numerator": self.parts[0],
            "denominator": self.parts[1],
            "data": data,
            "note": self.note if math.isnan(self.value) else "",
            "low": self.interval[0],
            "high": self.interval[1],
        }


class Claim(NamedTuple):
    """One method against another."""

    figure: str
    text: str
    methods: tuple[str, str]
    with_truth: Test
    without: Test | None


_IMAGES_ALIKE = ((scores.image_error, EQUIVALENT), (scores.scatter, EQUIVALENT))
_FA_ALIKE = ((scores.fa_error, EQUIVALENT), (scores.fa_change, EQUIVALENT))
_NOISIER_IMAGES = ((scores.image_noise, HIGHER), (scores.scatter, HIGHER))
_NOISIER_FA = ((scores.fa_noise, HIGHER), (scores.fa_change, HIGHER))
_NOISIER_COLOUR = ((scores.colour_noise, HIGHER), (scores.direction_change, HIGHER))
_SHARPER = ((scores.image_width, LOWER), (scores.unacquired_detail, HIGHER))
_DEGRADES_LESS = ((scores.fa_change, LOWER),) * 2
_SVS = ("svs", "svs-cs")
_IRLS = ("irls", "irls-cs")
CLAIMS = [
    Claim("fig3", "SVS and IRLS are equivalent", ("lifted-p1", "svs"), *_IMAGES_ALIKE),
    Claim("fig3", "SVS and IRLS are equivalent", ("lifted-p1", "svs"), *_FA_ALIKE),
    Claim("fig3", "Not the paper's: p = 0 is more accurate", ("irls", "svs"), (scores.image_error, LOWER), None),
    *(Claim("fig4", "MUSE is noisier", pair, *_NOISIER_IMAGES) for pair in product(MUSES, _SVS)),
    Claim("fig4", "CS adds detail", ("svs-cs", "svs"), *_SHARPER),
    *(Claim("fig5", "MUSE is noisier", pair, *_NOISIER_FA) for pair in product(MUSES, _SVS)),
    Claim("fig5", "CS adds detail", ("svs-cs", "svs"), (scores.fa_width, LOWER), None),
    *(Claim("fig6", "MUSE is noisier", pair, *_NOISIER_COLOUR) for pair in product(MUSES, _IRLS)),
    Claim("fig6", "CS adds detail", ("irls-cs", "irls"), (scores.colour_width, LOWER), _SHARPER[1]),
    Claim("fig7", "CS is sharper", ("irls-cs", "irls"), *_SHARPER),
    Claim("fig7", "Not the paper's: weighted CS is sharper too", ("irls-cs-weighted", "irls"), *_SHARPER),
    Claim("fig7", "Not the paper's: weighting lowers the noise", ("irls-cs", "irls-cs-weighted"), *_NOISIER_IMAGES),
    *(
        Claim("figS1", "MUSSELS degrades less", (each, muse), *_DEGRADES_LESS)
        for muse in MUSES
        for each in _SVS + _IRLS
    ),
]
SPEED_UPS = [  # the claim, the slower and the faster method, and the criterion: the paper's factors, before rounding
    ("IRLS is 3 times faster than SVS", "svs-svd", "lifted", Criterion(least=2.5)),
    ("IRLS is 6 times faster than SVS, with CS", "svs-cs-svd", "lifted-cs", Criterion(least=5.5)),
    ("Not the paper's: the fast solver is faster again", "lifted", "irls", HIGHER),
    ("Not the paper's: the fast solver is faster again", "lifted-cs", "irls-cs", HIGHER),
]


def judge(claim: Claim, shown: ShownSlices) -> Finding:
    test = claim.with_truth if shown.truth else claim.without
    score, criterion = test or claim.with_truth
    measure = f"{scores.NAMES[score]}, {' / '.join(LABELS[method] for method in claim.methods)}"
    if test is None:
        return Finding(measure, criterion, note=NO_TRUTH)
    first, second = (score(shown, method) for method in claim.methods)
    return Finding.ratio(measure, criterion, first, second)


def _median_in(angles: np.ndarray, where: np.ndarray, scans: Resolutions) -> Jackknife:
    """Its units are all the slice's blocks, so that medians over different regions can be paired."""
    values = np.where(where, angles, np.nan)[scans.mask]
    return Jackknife.of(lambda kept: median(kept[np.isfinite(kept)]), values, scans.blocks[scans.mask])


def follows_folds(scans: Resolutions) -> Finding:
    measure = "angular error in cortical folds, multi-shot / single-shot"
    if not (scans.resampled and scans.true):
        return Finding(measure, LOWER, note=NO_TRUTH if scans.resampled else NO_PARTNER)
    errors = [direction_difference(fibres, scans.true) for fibres in (scans.multi_shot, scans.resampled)]
    where = scans.folds & np.isfinite(errors).all(0)
    return Finding.ratio(measure, LOWER, _median_in(errors[0], where, scans), _median_in(errors[1], where, scans))


def odf_agreement(scans: Resolutions) -> tuple[Finding, Finding]:
    within = "angle between the two scans' ODF peaks in uniform white matter, degrees"
    between = "angle between the two scans' ODF peaks, tissue borders / uniform white matter"
    if not scans.resampled:
        return Finding(within, AGREEMENT, note=NO_PARTNER), Finding(between, HIGHER, note=NO_PARTNER)
    angles = peak_difference(scans.resampled, scans.multi_shot)
    uniform, borders = (_median_in(angles, scans.regions == REGIONS[name], scans) for name in ("uniform", "border"))
    return Finding(within, AGREEMENT, uniform.value, uniform.interval), Finding.ratio(between, HIGHER, borders, uniform)


def speed_rows(table: pd.DataFrame) -> Iterator[dict[str, object]]:
    """The interval of a ratio of times is its range over the table's two distances from convergence."""
    for text, slower, faster, criterion in SPEED_UPS:
        for size, rows in table.set_index("setting").groupby("matrix"):
            times = rows.loc[[slower, faster], ["seconds", "seconds_to_twice_the_distance"]].to_numpy(float)
            ratios = times[0] / times[1]
            measure = f"time at {size} × {size}, {slower} / {faster}"
            interval = ratios.min(), ratios.max()
            finding = Finding(measure, criterion, ratios[0], interval, tuple(times[:, 0]), "did not converge")
            yield finding.row("table1", text, "simulated")


def quality_rows(shown: ShownSlices) -> Iterator[dict[str, object]]:
    """Every measure that the scan allows, of every method that ran on it."""
    names = scores.NAMES if shown.truth else scores.WITHOUT_TRUTH
    for method, score in product(methods_of(shown.role.field), names):
        found = score(shown, method)
        low, high = found.interval
        row = {"scan": shown.role.field, "method": LABELS[method], "measure": names[score]}
        yield row | {"value": found.value, "low": low, "high": high, "data": shown.kind}


def _write(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(sep="\t", index=False, float_format="%.4g", na_rep="n/a"))


def claims_stage(role_3t: Role, role_7t: Role, fit: FitSettings, table: Path, output: Path) -> None:
    """Test the paper's claims on the slices that the figures show, and on Table 1. Write quality.tsv beside them."""
    shown = {"3t": ShownSlices(role_3t, fit), "7t": ShownSlices(role_7t, fit)}
    scans = Resolutions(shown["7t"])
    found = [(claim.figure, claim.text, judge(claim, shown[FIGURES[claim.figure][0]])) for claim in CLAIMS]
    agree, differ = odf_agreement(scans)
    found += [
        ("fig8", "The finer scan follows the cortical folds", follows_folds(scans)),
        ("fig9", "The ODFs agree in large bundles", agree),
        ("fig9", "The ODFs differ at tissue borders", differ),
    ]
    found.sort(key=lambda entry: list(FIGURES).index(entry[0]))
    rows = [finding.row(figure, text, shown[FIGURES[figure][0]].kind) for figure, text, finding in found]
    claims = pd.DataFrame([*rows, *speed_rows(pd.read_csv(table, sep="\t"))])
    log.info("Claims that held: %s", ", ".join(f"{n} {word}" for word, n in claims.held.value_counts().items()))
    _write(output, claims)
    _write(
        output.with_name("quality.tsv"), pd.DataFrame([row for scan in shown.values() for row in quality_rows(scan)])
    )
