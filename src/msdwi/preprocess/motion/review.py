"""What the user should know before trusting a correction."""

from typing import Any

import numpy as np
import pandas as pd

from msdwi.data.notes import Notes
from msdwi.data.shells import forms_shells, is_b0
from msdwi.preprocess.correction import Corrected
from msdwi.preprocess.mask import brain_mask
from msdwi.preprocess.motion.dropouts import MIN_VOLUMES, judged_groups
from msdwi.preprocess.runs import Run
from msdwi.settings.config import PreprocessSettings

LARGE_STEP_MM = 5.0  # of framewise displacement
LARGE_EDDY = 0.08  # of scale or shear: more than a scanner makes
MIN_SIMILARITY = 0.3  # of two runs' b=0 images
SAME_TIME = 0.05  # the share by which the times of two runs may differ
MIN_MASK_AGREEMENT = 0.7  # the share of a user's mask that should lie in the brain as it is found here


def review_motion(first: Run, motion: pd.DataFrame, method: str, notes: Notes) -> None:
    """`motion` is the table of all runs."""
    if method != "none" and len(motion) > 1 and first.grid.thin.any():
        notes.assume("The slab is too thin to show motion through its slices, so it was corrected in plane only.")
    if jumps := np.count_nonzero(motion["framewise_displacement"] > LARGE_STEP_MM):
        notes.warn(
            f"The head moved by over {LARGE_STEP_MM:g} mm before {jumps} of {len(motion)} volumes. "
            "It probably moved during them too, which is not corrected."
        )
    if method == "model" and (motion.filter(regex="eddy_(scale|shear)").abs() > LARGE_EDDY).any(axis=None):
        notes.warn(f"An eddy-current scale or shear exceeds {LARGE_EDDY:.0%}, so the registration may have failed.")


def review_dropouts(runs: list[Run], result: Corrected, settings: PreprocessSettings, notes: Notes) -> None:
    """Say how many slices were replaced or left, and which volumes could not be searched."""
    flagged = sum(np.count_nonzero(fit.dropouts.flagged) for fit in result.fits)
    replaced = sum(np.count_nonzero(fit.replaced) for fit in result.fits)
    slices = sum(fit.replaced.size for fit in result.fits)
    if flagged:
        if replaced == flagged:
            outcome = "were replaced by their prediction from the other volumes"
        elif settings.correction == "none" or not settings.replace_dropouts:
            outcome = "were not replaced"
        else:
            outcome = f"were replaced in {replaced} cases; the others have too few directions to be predicted from"
        notes.warn(f"Signal dropped out in {flagged} of {slices} slices, which {outcome}.")
    unjudged = 0
    for run in runs:
        weighted = ~is_b0(run.series.bvals)
        unjudged += weighted.sum() - sum(weighted[members].sum() for members in judged_groups(run.series.bvals))
    if unjudged:
        tell = notes.assume if forms_shells(result.series.bvals) else notes.warn
        tell(
            f"{unjudged} weighted volumes were not searched for dropouts, which needs a shell of at least "
            f"{MIN_VOLUMES} volumes with like b-values."
        )


def review_mask(first: Run, result: Corrected, own_mask: bool, notes: Notes) -> None:
    """Also count the brain's voxels that lack a sample."""
    if not result.mask.any():
        notes.warn("The series has no signal, so the brain mask is empty and nothing was registered.")
    elif own_mask and (agreement := brain_mask(first.series)[result.mask].mean()) < MIN_MASK_AGREEMENT:
        notes.warn(
            f"Only {agreement:.0%} of the given mask lies in the brain as msdwi finds it. "
            "Check in the report that the mask belongs to this scan."
        )
    may_lack = first.missing or len(result.fits) > 1
    if may_lack and (lacking := np.count_nonzero(np.isnan(result.series.data.sum(axis=-1)))):
        causes = "a NaN in the input" + " or a run that does not cover them" * (len(result.fits) > 1)
        notes.warn(
            f"{lacking} voxels of the brain lack a sample, because of {causes}. They are NaN, and are not fitted."
        )


def review_runs(names: list[str], sidecars: list[dict[str, Any]], result: Corrected, notes: Notes) -> None:
    """Warn of a run that is unlike the first."""
    for name, fit in zip(names, result.fits, strict=True):
        if fit.similarity < MIN_SIMILARITY:
            notes.warn(f"The b=0 image of {name} matches the first run's poorly. Check that both show the same head.")
    for key in ("EchoTime", "RepetitionTime"):
        times_s = [sidecar[key] for sidecar in sidecars if key in sidecar]
        if times_s and max(times_s) > (1 + SAME_TIME) * min(times_s):
            notes.warn(f"The runs differ in {key}. Their contrast then differs too, which one gain cannot undo.")


def review_encodings(runs: list[Run], has_field: bool, notes: Notes) -> None:
    """Warn of runs that may be distorted differently, with nothing to undo that."""
    if len(runs) == 1:
        return
    first = runs[0].encoding
    shifts_mm = [np.linalg.norm(run.encoding.shift_mm(first)) for run in runs]
    if has_field:
        if not all(run.encoding.readout_s for run in runs):
            notes.assume("A readout time is unknown, so that run was taken to be displaced as far as the first.")
    elif not first.sign:
        notes.warn("The runs' phase-encode directions are unknown, so they were taken to be the same.")
    elif max(shifts_mm) > (1 + SAME_TIME) * min(shifts_mm):
        notes.warn("The runs' readout times differ, and so does their distortion, which was not corrected.")
