"""From a table as written to one b-value and one unit vector for each volume."""

from pathlib import Path

import numpy as np

from msdwi.data.notes import Notes
from msdwi.data.shells import B0_THRESHOLD, HIGHEST_B0, is_b0
from msdwi.errors import InputError
from msdwi.io.gradients.formats import Table, read_bvals, read_tables
from msdwi.settings.config import GradientSettings

MAX_B = 100_000.0  # s/mm²
HIGHEST_FIRST_SHELL = 50_000.0  # s/mm²; even fixed tissue is measured with a lower shell than this
LEAST_SI_B = 1e7  # a b-value above this can only be in s/m²
MAX_INFERRED_B0 = 16  # more unlisted volumes than this suggest the wrong table
MAX_TRACE_VOLUMES = 4  # after a vendor's block: the scanner adds one for each shell
LENGTH_TOLERANCE = 0.015  # unit vectors rounded to two decimals are within this of 1


def _choose_block(
    path: Path, blocks: list[Table], volumes: int | None, bvals: np.ndarray | None, settings: GradientSettings
) -> tuple[Table, int]:
    """The block that was played and the count of b=0 volumes before it. `volumes` is None for an aborted scan."""

    def leading(block: Table) -> int | None:
        size = len(block.vectors)
        if volumes is None:
            return settings.leading_b0
        count = volumes - size
        if settings.leading_b0 is not None and settings.directions == size:
            return settings.leading_b0 if 0 <= count - settings.leading_b0 <= MAX_TRACE_VOLUMES else None
        if count < 0 or settings.leading_b0 not in (None, count):
            return None
        if bvals is not None:
            listed = np.linalg.norm(block.vectors, axis=1) > 0
            return count if is_b0(bvals[:count]).all() and (bvals[count:][listed] > 0).all() else None
        stated = settings.leading_b0 is not None or settings.directions is not None
        return count if stated or count <= min(size, MAX_INFERRED_B0) else None

    if volumes is None and settings.leading_b0 is None:
        raise InputError(path, "does not list the first b=0 volumes; for a salvaged scan, set gradients.leading_b0")
    offered = [block for block in blocks if settings.directions in (None, len(block.vectors))]
    fitting = [(block, count) for block in offered if (count := leading(block)) is not None]
    if len(fitting) == 1:
        return fitting[0]
    sizes = [len(block.vectors) for block in ([block for block, _ in fitting] or blocks)]
    listing = ", ".join(map(str, sizes)) if len(sizes) <= 8 else f"{min(sizes)} to {max(sizes)}"
    if not fitting:
        cause = f"has blocks of {listing} directions, and none fits the scan" + f"'s {volumes} volumes" * bool(volumes)
        raise InputError(path, f"{cause}; check the file, gradients.directions and gradients.leading_b0")
    if len(set(sizes)) == 1:
        raise InputError(path, f"has {len(sizes)} blocks of {sizes[0]} directions; keep only the one that was played")
    raise InputError(path, f"has blocks of {listing} directions that could each fit; set gradients.directions")


def _expand_block(
    path: Path,
    block: Table,
    leading: int,
    volumes: int,
    bvals: np.ndarray | None,
    settings: GradientSettings,
    notes: Notes,
) -> Table:
    """The block with the volumes that it does not list: b=0 before it, and trace-weighted after it."""
    listed = leading + len(block.vectors)
    vectors = np.pad(block.vectors, [(leading, max(volumes - listed, 0)), (0, 0)])
    if settings.leading_b0 is None:
        played = f"{leading} b=0 volume{'s' * (leading != 1)} followed by the {len(block.vectors)} directions"
        notes.assumptions.append(f"The scan was taken to be {played} of {path.name}.")
    if bvals is None:
        if settings.b_max is None:
            raise InputError(
                path, f"is a {block.format} table, with no b-values; set gradients.b_max or give a bval file"
            )
        lengths = np.linalg.norm(vectors, axis=1)
        if lengths.max() > 1 + LENGTH_TOLERANCE:
            notes.warnings.append(f"{path.name} has vectors longer than 1, so some b-values exceed gradients.b_max.")
        bvals = (settings.b_max * np.where(abs(lengths - 1) <= LENGTH_TOLERANCE, 1, lengths**2)).round(1)
        bvals[listed:] = settings.b_max
        if bvals.max() > MAX_B:
            raise InputError(path, f"has a vector {lengths.max():.3g} long, which gives b={bvals.max():.3g} s/mm²")
    return Table(block.format, vectors, bvals, block.system)


def _apply_lengths(path: Path, vectors: np.ndarray, bvals: np.ndarray, scale_b: bool, notes: Notes) -> np.ndarray:
    """Some scanners encode lower shells as shorter vectors; other tables are just not normalised."""
    lengths = np.linalg.norm(np.nan_to_num(vectors), axis=1)
    odd = (abs(lengths - 1) > LENGTH_TOLERANCE) & ~is_b0(bvals)
    directed = np.isfinite(vectors).all(axis=1) & (lengths > 0)
    if scale_b:
        if bvals.min() > HIGHEST_B0 and (lengths == 0).any():
            notes.warn(
                f"{path.name} has no b=0 entry, so with gradients.scale_b its {(lengths == 0).sum()} zero vectors were "
                "taken for b=0 volumes. If one is a trace-weighted image, name it in gradients.drop_volumes."
            )
            directed = np.isfinite(vectors).all(axis=1)
        return np.where(odd & directed, bvals * lengths**2, bvals)
    if (odd & directed).any():
        weighted = lengths[~is_b0(bvals) & directed]
        uneven = np.ptp(weighted) > 2 * LENGTH_TOLERANCE * weighted.max()
        (notes.warnings if uneven else notes.assumptions).append(
            f"The vectors of {path.name} are {weighted.min():.3g} to {weighted.max():.3g} long. They were normalised "
            "and the b-values kept; if the lengths encode the b-values, set gradients.scale_b."
        )
    return bvals


def read_weighting(
    bval: Path | None, bvec: Path, volumes: int, settings: GradientSettings, notes: Notes, *, allow_longer: bool
) -> Table:
    """The files' table with its b-values, in its own frame, and not yet checked against the scan."""
    tables = read_tables(bvec, volumes)
    bvals = None if bval is None else check_bvals(bval, read_bvals(bval), notes)
    table = tables[0]
    if table.is_vendor_block:
        if bval is not None and bvals is not None:
            check_length(bval, len(bvals), volumes, allow_longer)
        planned = len(bvals) if bvals is not None else None if allow_longer else volumes
        block, leading = _choose_block(bvec, tables, planned, bvals, settings)
        return _expand_block(bvec, block, leading, planned or 0, bvals, settings, notes)
    check_length(bvec, len(table.vectors), volumes, allow_longer)
    if bval is None or bvals is None:
        if table.bvals is None:
            raise InputError(bvec, "holds directions but no b-values; give a bval file too")
        bvals = check_bvals(bvec, table.bvals, notes)
    elif len(bvals) != len(table.vectors):
        raise InputError(bval, f"has {len(bvals)} b-values, but {bvec.name} has {len(table.vectors)} directions")
    elif table.bvals is not None and not same_bvals(bvals, check_bvals(bvec, table.bvals, notes)):
        raise InputError(bval, f"disagrees with the b-values in {bvec.name}; give only the file that is right")
    return Table(table.format, table.vectors, _apply_lengths(bvec, table.vectors, bvals, settings.scale_b, notes))


def same_bvals(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.allclose(first, second, rtol=0.03, atol=B0_THRESHOLD))


def check_length(path: Path, entries: int, volumes: int, allow_longer: bool) -> None:
    if entries < volumes or (entries > volumes and not allow_longer):
        raise InputError(path, f"the gradient table has {entries} entries, but the scan has {volumes} volumes")


def check_bvals(path: Path, bvals: np.ndarray, notes: Notes) -> np.ndarray:
    """The b-values in s/mm². Only s/m² is converted, since no other unit can be told for certain."""
    highest = np.nan_to_num(bvals).max(initial=0)
    if highest > LEAST_SI_B and not ((bvals > 0) & (bvals <= MAX_B)).any():
        notes.warn(f"The b-values of {path.name} reach {highest:.3g}, so they were read as s/m² and divided by 10⁶.")
        bvals = bvals / 1e6
    if (wrong := np.flatnonzero(~((bvals >= 0) & (bvals <= MAX_B)))).size:
        entry = f"b-value {wrong[0] + 1} is {bvals[wrong[0]]:g}"
        hint = "; these may be in s/cm²" if bvals[wrong[0]] > MAX_B else ""
        raise InputError(path, f"{entry}, but b-values must be from 0 to {MAX_B:g}, in s/mm²{hint}")
    weighted = bvals[bvals > B0_THRESHOLD]
    if len(weighted) and weighted.min() >= HIGHEST_FIRST_SHELL:
        notes.warn(f"The b-values of {path.name} reach {highest:g}, so they are probably in s/cm². The unit is s/mm².")
    if not len(weighted) and np.ptp(bvals) > 0:
        notes.warn(
            f"No b-value of {path.name} exceeds {highest:g}, so all volumes count as b=0. If they are weighted, "
            "the values are probably in ms/µm²: multiply them by 1000 to give s/mm²."
        )
    return bvals
