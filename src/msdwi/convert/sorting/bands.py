"""Which slices a multiband scan excited together.

In spatial order, group g of G holds the slices g, g + G, g + 2G and so on. The reference scan gives the slices. An
image line's counter tells nothing of its group, and its position may be that of any band or of the group's centre.
"""

from functools import partial

import numpy as np

from msdwi.convert.epi.lines import CoilMixing, LineReader
from msdwi.convert.sorting.geometry import SliceStack
from msdwi.convert.sorting.reference import ReferenceScan, calibration_lines, find_reference, has_full_centre
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import CALIBRATION_ADVICE, LIMITS, RawFile, check_limit

NEAR = 0.2  # of the slice spacing: a position may be this far from where it should be
# In `Likeness.mismatch`. With simulated heads the truth led by 0.14 to 1.4 for bands 20 mm or more apart; at 8 mm a
# wrong grouping led by 0.01.
CLEAR_LEAD = 0.05
PROBED_GROUPS = 4
REACH = 16  # rows from the centre of k-space
FLOORS = np.geomspace(0.003, 1, 12)  # of the mean eigenvalue: for noise, and the two scans' different distortion
COLUMNS = 48  # at most


def stated_bands(source: RawFile, setting: int | None) -> int | None:
    """The user's number of bands or else the file's; None if neither says."""
    labelled = source.protocol.bands
    if setting and labelled and setting != labelled:
        source.protocol.notes.warn(f"convert.bands is {setting} but the file states {labelled}; the setting is used.")
    check_limit(source.path, "bands", setting or labelled or 1)
    return setting or labelled


def whole_multiple(slices: int, imaged: int) -> int:
    """The number of bands that would give that many `slices` from the `imaged` ones; 1 if none would."""
    bands, left = divmod(slices, imaged)
    return bands if not left and 1 < bands <= LIMITS["bands"] else 1


def reference_needed(source: RawFile, slices: int) -> str:
    """What a multiband scan of that many `slices` cannot do without."""
    own = f"a single-band reference scan of all {slices} slices, with the images' coils and field of view"
    if source.format == "array":
        own = f"`calibration` or `maps` for all {slices} slices in its sidecar"
    return f"{CALIBRATION_ADVICE}, or {own}"


def _fault(reference: ReferenceScan | None, slices: int, rows: np.ndarray, grid_rows: int) -> str | None:
    """Why the reference cannot serve a multiband scan of that many `slices`."""
    if reference is None:
        return "it has none"
    if len(reference.stack) != slices:
        return f"it has one for {len(reference.stack)}"
    if lacking := sum(not has_full_centre(rows[own], grid_rows) for own in reference.lines):
        return f"in {lacking} of them it lacks the 8 adjacent lines through the centre of k-space"
    return None


def _places(imaged: SliceStack, stack: SliceStack) -> np.ndarray | None:
    """The imaged positions as slice numbers of the `stack`, fractions included; None if they lie beside it."""
    if not stack.has_positions:
        return np.arange(len(imaged), dtype=float)
    step = (stack.positions[-1] - stack.positions[0]) / (len(stack) - 1)
    offsets = imaged.positions - stack.positions[0]
    places = offsets @ step / (step @ step)
    within = (places > -NEAR) & (places < len(stack) - 1 + NEAR)
    return places if within.all() and abs(offsets - np.outer(places, step)).max() < 1 else None


def fitting_groups(imaged: SliceStack, stack: SliceStack, bands: int) -> list[np.ndarray]:
    """The groups (group, band) of a `stack` that fit the `imaged` positions, as a band's or as the groups' centres."""
    if (places := _places(imaged, stack)) is None:
        return []
    in_order = np.arange(len(places))
    lowest_bands = set()
    nearest = places.round().astype(int)
    if abs(places - nearest).max() < NEAR and len(set(nearest % len(places))) == len(places):
        lowest_bands.add(tuple(nearest % len(places)))
    centres = in_order + (bands - 1) * len(places) / 2
    if abs(places - centres).max() < NEAR:
        lowest_bands.add(tuple(in_order))
    return [np.add.outer(lowest, len(places) * np.arange(bands)) for lowest in sorted(lowest_bands)]


def _central(ky: np.ndarray, reach: int) -> np.ndarray:
    """The places of the rows within `reach` of the centre, and of four at least."""
    return abs(ky).argsort(kind="stable")[: max(np.count_nonzero(abs(ky) <= reach), 4)]


def _covariance(lines: np.ndarray, ky: np.ndarray, reach: int) -> np.ndarray:
    """(x, coil, coil). The rows are weighted by their distance from the centre, or the central one would rule."""
    near = _central(ky, reach)
    lines = lines[near, :, :: -(-lines.shape[2] // COLUMNS)].astype(complex)
    columns = (lines * (1.0 + abs(ky[near]))[:, None, None]).T
    return np.asarray(columns @ columns.conj().mT)


class Likeness:
    """Which slices of the reference scan an image holds, judged by the coils alone.

    At each x, an image's lines are combinations of the coil sensitivities along that column, in the slices that it
    holds. Their covariance over the coils is therefore like the sum of those slices' own. It hardly depends on the
    contrast, and not on the phases of ghosts, shots or CAIPI blips. The ranking's cost cannot do this: it sees
    only the image, and that costs the same whichever slices it holds.

    `images` has the readout numbers (imaged slice, line) of a bright image, and `ky` each readout's row, counted from
    the centre of k-space. The `grouping` has the reference scan.
    """

    def __init__(self, reader: LineReader, ky: np.ndarray, images: np.ndarray, grouping: "SliceGrouping") -> None:
        self.reader = reader
        self.ky = ky
        places = (np.arange(PROBED_GROUPS) + 0.5) * len(images) / PROBED_GROUPS
        probed = sorted(set(places.astype(int).tolist()))
        slices = {index for groups in grouping.possible for index in groups[probed].ravel().tolist()}
        references = {index: grouping.reference_columns(self, index) for index in slices}
        reach = min(REACH, max(int(abs(rows).max()) for _, rows in references.values()))
        self.references = {index: _covariance(*lines, reach) for index, lines in references.items()}
        self.images = {group: _covariance(*self.columns(images[group]), reach) for group in probed}

    def columns(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The central ones of those readouts as (line, coil, x), and their rows."""
        numbers = numbers[_central(self.ky[numbers], REACH)]
        received = CoilMixing(np.eye(self.reader.readouts["coils"][numbers[0]]))
        with self.reader.receive(self.reader.request(numbers)) as raw:
            return self.reader.columns(raw.lines, received), self.ky[numbers]

    def agreement(self, groups: np.ndarray) -> float:
        """The correlation of the images' covariances with those of the slices `groups`, over the columns with signal.

        Only that between different coils counts: their own powers are alike in any scan, and have the noise.
        """
        found = np.concatenate(list(self.images.values()))
        expected = np.concatenate([sum(self.references[index] for index in groups[group]) for group in self.images])
        between = ~np.eye(found.shape[1], dtype=bool)
        found, expected = found[:, between], expected[:, between]
        weights = np.linalg.norm(found, axis=1)
        correlations = np.vecdot(found, expected).real / (weights * np.linalg.norm(expected, axis=1) + 1e-300)
        return float(np.average(correlations, weights=weights)) if weights.any() else 1.0

    def mismatch(self, groups: np.ndarray) -> float:
        """If the images hold the slices `groups` (imaged slice, band): the lower, the likelier.

        It is the Gaussian negative log-likelihood for each coil, with each column's scale and floor left free.
        """
        costs = []
        energies = []
        for group, found in self.images.items():
            expected = np.sum([self.references[index] for index in groups[group]], axis=0)
            variances, vectors = np.linalg.eigh(_unit_mean_eigenvalue(expected))
            variances = variances + FLOORS[:, None, None]
            powers = np.vecdot(vectors.mT, (_unit_mean_eigenvalue(found) @ vectors).mT).real + FLOORS[0]
            costs.append((np.log((powers / variances).mean(-1)) + np.log(variances).mean(-1)).min(0))
            energies.append(np.trace(found, axis1=1, axis2=2).real)
        return float(np.average(costs, weights=energies)) if np.any(energies) else 0.0


def _unit_mean_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    means = np.trace(matrices, axis1=1, axis2=2).real / matrices.shape[1]
    return np.asarray(matrices / np.where(means > 0, means, 1)[:, None, None])


class SliceGrouping:
    """The output's slices, and which of them each `imaged` slice holds.

    `rows` is each readout's row on a k-space grid of `grid_rows`, and `setting` the user's number of bands. If there
    are several `possible` groupings, the first stands until `settle` is called.
    """

    def __init__(
        self,
        source: RawFile,
        readouts: np.ndarray,
        imaged: SliceStack,
        rows: np.ndarray,
        grid_rows: int,
        setting: int | None,
    ) -> None:
        self.source = source
        self.imaged = imaged
        self.single_band_lines = partial(calibration_lines, source, readouts, imaged, rows, grid_rows)
        self.reference = find_reference(source, readouts, imaged, rows, grid_rows)
        stated = stated_bands(source, setting)
        referenced = len(self.reference.stack) if self.reference else 0
        bands = stated or whole_multiple(referenced, len(imaged))
        check_limit(source.path, "slices", bands * len(imaged))
        fault = _fault(self.reference, bands * len(imaged), rows, grid_rows)
        self.possible = self._possible(bands, bool(stated), fault) if bands > 1 else []
        self._take(self.possible[0] if self.possible else None)
        known = max(source.protocol.counts.get("slice", 0), referenced)
        self.suspected_bands = 1 if stated or self.possible else whole_multiple(known, len(imaged))

    def _possible(self, bands: int, stated: bool, fault: str | None) -> list[np.ndarray]:
        """What the headers allow, as the reference's slices (imaged slice, band).

        If the number of bands is not `stated`, the last has one band: the scan may merely lack the other slices.
        """
        evidence = f"is a multiband scan of {bands} bands"
        if fault and stated:
            raise InputError(
                self.source.path,
                f"{evidence}. To separate them it needs {reference_needed(self.source, bands * len(self.imaged))}, "
                f"and {fault}. If each image holds only one slice, set convert.bands to 1",
            )
        if self.reference and not fault and (found := fitting_groups(self.imaged, self.reference.stack, bands)):
            places = np.round(_places(self.imaged, self.reference.stack))  # type: ignore[arg-type]
            return found if stated else [*found, places.astype(int)[:, None]]
        if stated:
            raise InputError(
                self.source.path,
                f"{evidence}, but its image lines' positions are neither those of one band in each slice group of "
                "the reference scan, nor the groups' centres. Check convert.bands",
            )
        return []

    def _take(self, groups: np.ndarray | None) -> None:
        """Set `groups` (imaged slice, band), the output's `stack`, and each of its slices' `calibration` lines."""
        if groups is not None and groups.shape[1] > 1 and self.reference:
            self.groups = groups
            self.stack = self.reference.stack
            self.calibration = self.reference.lines
        else:
            self.groups = np.arange(len(self.imaged))[:, None]
            self.stack = self.imaged
            self.calibration = self.single_band_lines()

    @property
    def labels(self) -> np.ndarray:
        """For each readout, a number that it shares with its own navigators; -1 if it is of no slice in use."""
        only_referenced = (self.imaged.slices < 0) & (self.stack.slices >= 0)
        return np.where(only_referenced, len(self.imaged) + self.stack.slices, self.imaged.slices)

    def reference_columns(self, likeness: Likeness, index: int) -> tuple[np.ndarray, np.ndarray]:
        """`Likeness.columns` of a slice that the `possible` groupings name."""
        return likeness.columns(self.calibration[index])

    def settle(self, likeness: Likeness) -> None:
        """Take the possible grouping that the data bear out."""
        notes = self.source.protocol.notes
        bands = self.groups.shape[1]
        ranked = sorted(((likeness.mismatch(groups), groups) for groups in self.possible), key=lambda pair: pair[0])
        close = [groups for value, groups in ranked if value < ranked[0][0] + CLEAR_LEAD]
        counts = f"The scan has {len(self.stack)} slices and the images {len(self.imaged)}"
        if any(groups.shape[1] == 1 for groups in close):
            self._take(None)
            if len(close) == 1:
                notes.assume(f"{counts}. The data show that each image holds one; convert.bands overrides that.")
            else:
                self.suspected_bands = bands
            return
        self._take(close[0])
        if self.possible[-1].shape[1] == 1:
            notes.assume(
                f"{counts}. The data show that each image holds {bands}, so this is a multiband scan; convert.bands "
                "overrides that."
            )
        if len(close) > 1:
            notes.warn(
                "The image lines' positions may be those of a band or of the groups' centres, and the data hardly "
                "tell which. If the images are poor or their slices out of order, the wrong one was taken."
            )
