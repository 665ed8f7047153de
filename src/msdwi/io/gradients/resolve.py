"""Choosing a scan's gradient table, bringing it to world coordinates, and marking b=0 and unused volumes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from msdwi.data.frames import LPS_AXES, to_world
from msdwi.data.notes import Notes
from msdwi.data.scan import Description, Scan
from msdwi.data.shells import B0_THRESHOLD, RAISED_B0_THRESHOLD, is_b0
from msdwi.errors import InputError
from msdwi.io.bids import BVAL_SUFFIXES, BVEC_SUFFIXES, first_beside, tables_beside
from msdwi.io.gradients.formats import read_bvals, read_tables
from msdwi.io.gradients.orientation import axes_matrix, fixed_frames, table_frame
from msdwi.io.gradients.weighting import check_bvals, check_length, read_weighting, same_bvals
from msdwi.settings.config import GradientSettings

AGREEMENT_DEG = 3.0
Weighting = tuple[np.ndarray, np.ndarray]  # b-values, and directions in world RAS


def _listed(volumes: np.ndarray) -> str:
    numbers = ", ".join(map(str, volumes[:12])) + (f" and {len(volumes) - 12} more" if len(volumes) > 12 else "")
    return f"volume{'s' * (len(volumes) > 1)} {numbers} (counting from 0)"


def _named_volumes(source: Path, volumes: int, settings: GradientSettings, notes: Notes) -> np.ndarray:
    """Bool (volume,): those of gradients.drop_volumes."""
    if (last := max(settings.drop_volumes, default=0)) >= volumes:
        raise InputError(source, f"has volumes 0 to {volumes - 1}, but gradients.drop_volumes names {last}")
    named = np.isin(np.arange(volumes), settings.drop_volumes)
    if named.all():
        raise InputError(source, "would have no volume left after gradients.drop_volumes")
    if named.any():
        notes.assume(f"As gradients.drop_volumes asks, the input's {_listed(np.flatnonzero(named))} went unused.")
    return named


def _unweighted(source: Path, bvals: np.ndarray, settings: GradientSettings, notes: Notes) -> np.ndarray:
    """Bool (volume,): the b=0 volumes, by the setting."""
    lowest = bvals.min()
    threshold = settings.b0_threshold or (B0_THRESHOLD if lowest <= B0_THRESHOLD else RAISED_B0_THRESHOLD)
    if lowest > threshold:
        cause = f"the gradient table has no b=0 volume (b ≤ {threshold:g}) to use, and the scan needs one"
        raise InputError(
            source, f"{cause}; its lowest b-value is {lowest:g}, and gradients.b0_threshold sets the limit"
        )
    unweighted = bvals <= threshold
    if (highest := bvals[unweighted].max()) > B0_THRESHOLD:
        notes.assume(f"The volumes with b up to {highest:g} serve as b=0; gradients.b0_threshold sets that limit.")
    return unweighted


def _choose_volumes(
    source: Path, bvals: np.ndarray, gradients: np.ndarray, settings: GradientSettings, notes: Notes, part: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the volumes to keep, and their b-values, on which `is_b0` agrees with the setting.

    `gradients` are (volume, 3), with zeros where there is no direction. `source` is named in errors.
    """
    kept = np.flatnonzero(~_named_volumes(source, len(bvals), settings, notes))
    lacks_b0 = part == "run" and not is_b0(bvals[kept]).any()
    unweighted = is_b0(bvals[kept]) if lacks_b0 else _unweighted(source, bvals[kept], settings, notes)
    directed = np.linalg.norm(gradients[kept], axis=1) > 0
    trace = ~unweighted & ~directed
    if trace[0] and directed[unweighted].any():
        cause = f"entry {kept[0] + 1} has b={bvals[kept[0]]:g} but no direction, while a b=0 entry has one"
        advice = "if it is a trace image all the same, name it in gradients.drop_volumes"
        raise InputError(source, f"{cause}, so the b-values and directions seem to be out of step; {advice}")
    if trace.any() and part != "reversed":
        notes.warn(
            f"Left out as trace-weighted, with b > 0 but no direction: {_listed(kept[trace])} of the input. "
            "If that is wrong, correct the table or set gradients.b0_threshold."
        )
    kept = kept[~trace]
    unweighted = unweighted[~trace]
    bvals = bvals[kept]
    if (is_b0(bvals) != unweighted).any():
        notes.warn(
            f"To follow gradients.b0_threshold, b-values of up to {bvals[unweighted].max():g} were written as 0. "
            "Whatever weighting those volumes have lowers the diffusivities."
        )
        bvals = np.where(unweighted, 0.0, bvals)
    return kept, bvals


def _choose_files(
    source: Path, bval: Path | None, bvec: Path | None, volumes: int, settings: GradientSettings, notes: Notes
) -> tuple[Path | None, Path | None]:
    """Named files win. A .bval that was only found is used if the directions come without b-values."""
    found = tables_beside(source)
    for named, other in zip((bval, bvec), found, strict=True):
        if named and other and named.resolve() != other.resolve():
            notes.assumptions.append(f"{named} was used, as asked, and not {other.name}, which lies beside the scan.")
    bvec = bvec or found[1]
    if bvec and bvec == found[1] and bvec != first_beside(source, BVEC_SUFFIXES):
        notes.assume(f"The image inherits its directions from {bvec.name}, by BIDS's rules.")
    if bval is None and bvec is not None:
        table = read_tables(bvec, volumes)[0]
        if table.bvals is None and not (table.is_vendor_block and settings.b_max):
            bval = found[0] if bvec == found[1] else first_beside(bvec, BVAL_SUFFIXES) or found[0]
        if bval and bvec != found[1]:
            notes.assumptions.append(f"The b-values for {bvec.name} were taken from {bval.name}.")
        return bval, bvec
    return bval or found[0], bvec


def _disagreement(used: Weighting, other: Weighting, volumes: int) -> str | None:
    if len(other[0]) < volumes:
        return f"which has only {len(other[0])} entries"
    (bvals, gradients), (other_bvals, other_gradients) = ((b[:volumes], g[:volumes]) for b, g in (used, other))
    if not same_bvals(bvals, other_bvals):
        return "whose b-values differ"
    directed = ~is_b0(bvals) & ~is_b0(other_bvals) & gradients.any(axis=1)
    cosines = abs((gradients * other_gradients).sum(1))[directed]
    angle = np.degrees(np.arccos(np.nan_to_num(cosines).min(initial=1)))
    return f"whose directions differ by up to {angle:.0f}°" if angle > AGREEMENT_DEG else None


def _without_directions(source: Path, bval: Path | None, volumes: int, notes: Notes, part: str | None) -> np.ndarray:
    """The b-values of a scan that needs no directions."""
    if bval is None and volumes > 1:
        cause = f"has {volumes} volumes but no gradient table"
        raise InputError(source, f"{cause}; put .bval and .bvec files of the same name beside it, or name them")
    bvals = np.zeros(1) if bval is None else check_bvals(bval, read_bvals(bval), notes)
    if not is_b0(bvals[:volumes]).all() and part != "reversed":
        raise InputError(bval or source, "gives b-values, but the directions are missing; give a bvec file too")
    return bvals


def resolve_table(
    source: Path,
    scan: Scan,
    header_table: Weighting | None,
    bval: Path | None,
    bvec: Path | None,
    settings: GradientSettings,
    *,
    allow_longer: bool = False,
    part: str | None = None,
) -> Description:
    """The scan with its table: from the named files, else from those beside `source`, else from its header.

    Parameters
    ----------
    source, scan
        The input's file, and what was read from it. The scan's affine places the table's frame in the world.
    header_table
        The input's own b-values (volume,) in s/mm² and directions (volume, 3) in world RAS, if it has them.
    bval, bvec
        The files that the user named, if any. `bvec` may be in any supported format.
    settings
        The table's frame and axes, the b=0 threshold, and the volumes to leave out.
    allow_longer
        Cut the table of an aborted scan to the volumes that it has.
    part
        "run" for one of several, which needs no b=0 volume; "reversed" for a scan that needs nothing else.

    Returns
    -------
    The scan, with this step's assumptions and warnings added, and for each volume that is kept a b-value in s/mm² and
    a unit vector in world RAS, or zero.

    Raises
    ------
    InputError
        If a table is needed and missing, cannot be read, does not fit the scan, or has no b=0 volume.
    """
    notes = Notes()
    volumes = scan.volumes
    reorder = axes_matrix(settings.axes)
    bval, bvec = _choose_files(source, bval, bvec, volumes, settings, notes)
    other_frames: dict[str, np.ndarray] = {}
    if bvec is not None:
        table = read_weighting(bval, bvec, volumes, settings, notes, allow_longer=allow_longer)
        assert table.bvals is not None
        bvals = table.bvals
        vectors = table.vectors
        frame = table_frame(bvec, table, scan, settings, notes)
        other_frames = fixed_frames(scan.affine, table.system)
    elif header_table is not None:
        bvals = check_bvals(bval or source, read_bvals(bval) if bval else np.asarray(header_table[0], float), notes)
        vectors = np.asarray(header_table[1], float) * np.diag(LPS_AXES)
        frame = LPS_AXES
        check_length(source, len(vectors), volumes, allow_longer)
        if settings.frame != "auto" or settings.reference:
            notes.warnings.append("The directions are the header's, so gradients.frame and reference were not used.")
    else:
        bvals = _without_directions(source, bval, volumes, notes, part)
        vectors = np.zeros((len(bvals), 3))
        frame = np.eye(3)
        if bval is None:
            notes.assumptions.append("The scan has one volume and no gradient table, so it was taken as a b=0 image.")

    origin = bval or bvec or source
    check_length(origin, len(bvals), volumes, allow_longer)
    if len(bvals) > volumes:
        notes.assumptions.append(
            f"The scan's {volumes} volumes were taken to be the first of the table's {len(bvals)}."
        )
    bvals = bvals[:volumes]
    vectors = np.where(np.isfinite(vectors).all(axis=1, keepdims=True), vectors, 0)
    gradients = to_world(vectors[:volumes], frame @ reorder)
    kept, kept_bvals = _choose_volumes(origin, bvals, gradients, settings, notes, part)
    if header_table is not None and (bval or bvec):
        used = f"The gradient table in {' and '.join(path.name for path in (bval, bvec) if path)} was used"
        if difference := _disagreement((bvals, gradients), header_table, volumes):
            notes.warnings.append(f"{used} in place of the one in the scan's header, {difference}.")
        else:
            notes.assumptions.append(f"{used}; the one in the scan's header agrees with it.")
    scan = replace(
        scan, assumptions=(*scan.assumptions, *notes.assumptions), warnings=(*scan.warnings, *notes.warnings)
    )
    others = {name: axes.tolist() for name, axes in other_frames.items()}
    reading = {"axes": settings.axes, "frame": frame.tolist(), "other_frames": others}
    left_out = np.setdiff1d(np.arange(volumes), kept)
    return Description(scan, kept_bvals, gradients[kept], reading, tuple(left_out.tolist()))
