"""What the user should know before trusting a correction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msdwi.data.notes import Notes, named_slices
from msdwi.data.shells import forms_shells, is_b0
from msdwi.preprocess.correction import Corrected
from msdwi.preprocess.judge import MIN_VOLUMES, judged_groups
from msdwi.preprocess.mask import brain_mask
from msdwi.preprocess.quality import Quality
from msdwi.preprocess.runs import Run, RunFit
from msdwi.settings.config import PreprocessSettings

LARGE_STEP_MM = 5.0  # of framewise displacement
MIN_SNR = 3.0  # at b=0. The magnitude of noise alone has 1.9, or more if it is averaged, so ...
MIN_CORRELATION = 0.1  # ... up to twice that SNR the weighted volumes must also have something in common
MAX_IMPOSSIBLE = 0.2  # of a slice's brain
MAX_REPLACED = 0.1  # of all slices, beyond which the predictions rest on too little
NOTABLE_DRIFT = 0.03
MIN_SIMILARITY = 0.3  # of two runs' b=0 images
SAME_TIME = 0.05  # the share by which the times of two runs may differ
MIN_MASK_AGREEMENT = 0.7  # the share of a user's mask that should lie in the brain as it is found here
NO_SIGNAL = "The scan holds hardly any signal"
FAULTS = {
    "lost_signal": "Signal dropped out in {count}",
    "moved": "The head moved between slices in {count}",
    "unexplained": "The images do not fit the other volumes in {count}, as with spikes, ghosts, motion or a wrong "
    "entry in the gradient table",
}


def review_motion(first: Run, motion: pd.DataFrame, method: str, notes: Notes) -> None:
    """`motion` is the table of all runs."""
    if method != "none" and len(motion) > 1 and first.grid.thin.any():
        notes.assume("The slab is too thin to show motion through its slices, so it was corrected in plane only.")
    if jumps := np.count_nonzero(motion["framewise_displacement"] > LARGE_STEP_MM):
        notes.warn(
            f"The head moved by over {LARGE_STEP_MM:g} mm before {jumps} of {len(motion)} volumes.", harmless=True
        )


def review_quality(quality: Quality, notes: Notes) -> bool:
    """Whether the series holds signal. If not, whatever else was found in it is noise too."""
    unrelated = abs(quality.neighbour_correlation or 0) < MIN_CORRELATION
    if quality.snr is not None and quality.snr < MIN_SNR * (1 + unrelated):
        notes.warn(
            f"{NO_SIGNAL}: its SNR at b=0 is {quality.snr:.1f}, so the maps are noise, and so may "
            "be the cause of any other warning. Check the coil's connection, the frequency and the slices' position."
        )
        return False
    if (impossible := quality.impossible > MAX_IMPOSSIBLE).any():
        notes.warn(
            f"Up to {np.nanmax(quality.impossible):.0%} of the tensors are impossible, with a negative diffusivity, in "
            f"{named_slices(range(len(impossible)), impossible)}. The b=0 image is too dark there or out of place, "
            "the b-values are out of step with the volumes, or the noise is too strong."
        )
    return True


def review_drift(fit: RunFit, notes: Notes) -> None:
    if fit.drift is None:
        return
    found = f"The signal drifts by {fit.drift.change:+.1%} over the series"
    if fit.drift_removed and abs(fit.drift.change) < NOTABLE_DRIFT:
        notes.assume(f"{found}, as its b=0 volumes show. That was undone.")
    elif fit.drift_removed:
        notes.warn(f"{found}, as its b=0 volumes show. That was undone.", harmless=True)
    elif fit.drift.certain:
        notes.warn(f"{found}. The settings leave that as it is, so it biases the diffusivities.")
    elif abs(fit.drift.change) > NOTABLE_DRIFT:
        notes.warn(
            f"{found}, which biases the diffusivities. Too few sound b=0 volumes are spread through it to undo that."
        )


def review_slices(table: pd.DataFrame, bvals: np.ndarray, settings: PreprocessSettings, notes: Notes) -> None:
    """Name each kind of fault in the `table` of all slices, with its volumes and what was done about it."""
    for fault, sentence in FAULTS.items():
        for replaced, rows in table[table["fault"] == fault].groupby("replaced"):
            volumes = np.unique(rows["volume"])
            count = f"{len(rows)} of {len(table)} slices ({named_slices(volumes.tolist(), volumes >= 0, 'volume')})"
            if replaced:
                outcome = "They were replaced by their prediction from the other volumes."
            elif settings.correction == "none" or not settings.replace_dropouts:
                outcome = "They were not replaced, as the settings ask."
            else:
                outcome = "Too few sound volumes are like them to predict them from, so they were not replaced."
            at_b0 = np.unique(rows["slice"][is_b0(bvals)[rows["volume"]]])
            if len(at_b0) and not replaced:
                outcome += f" That includes b=0, so every map is wrong in {named_slices(at_b0.tolist(), at_b0 >= 0)}."
            harmless = bool(replaced) and fault != "unexplained" and table["replaced"].mean() < MAX_REPLACED
            notes.warn(f"{sentence.format(count=count)}. {outcome}", harmless=harmless)


def review_unjudged(runs: list[Run], result: Corrected, notes: Notes) -> None:
    """Say which volumes had too few like them for the whole judgement."""
    for run, fit in zip(runs, result.fits, strict=True):
        unweighted = is_b0(run.series.bvals)
        if unweighted.any() and np.isnan(fit.slices.ratio[unweighted]).all():
            notes.assume("No b=0 image could be compared with another image, so they were taken to be sound.")
        elif 0 < unweighted.sum() < MIN_VOLUMES:
            notes.assume(f"With fewer than {MIN_VOLUMES} b=0 volumes, they were searched for lost signal only.")
        if fit.slices.one_fibre:
            notes.assume(
                "The whole object's signal depends on the direction, so no weighted volume was judged as a whole."
            )
    unjudged = 0
    for run in runs:
        weighted = ~is_b0(run.series.bvals)
        unjudged += weighted.sum() - sum(weighted[members].sum() for members in judged_groups(run.series.bvals))
    if unjudged:
        tell = notes.assume if forms_shells(result.series.bvals) else notes.warn
        tell(
            f"{unjudged} weighted volumes were not searched for faults, which needs a shell of at least "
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
            notes.warn(f"The image of {name} matches the first run's poorly. Check that both show the same head.")
    if unlike := unlike_times(sidecars):
        notes.warn(f"The runs differ in {unlike}. Their contrast then differs too, which one gain cannot undo.")


def unlike_times(sidecars: Sequence[dict[str, Any]]) -> str:
    """The names of the times that set the contrast, where the sidecars disagree on them."""
    stated = {key: [own[key] for own in sidecars if key in own] for key in ("EchoTime", "RepetitionTime")}
    return " and ".join(key for key, times in stated.items() if times and max(times) > (1 + SAME_TIME) * min(times))


def review_encodings(runs: list[Run], has_field: bool, notes: Notes) -> None:
    """Warn of runs that may be distorted differently, with nothing to undo that."""
    if len(runs) == 1:
        return
    first = runs[0].encoding
    shifts_mm = [np.linalg.norm(run.encoding.shift_mm(first)) for run in runs]
    if has_field:
        if not all(run.encoding.readout_s for run in runs):
            notes.assume("A readout time is unknown, so that run was taken to be displaced as far as the first.")
    elif any(run.encoding.opposes(first) for run in runs):
        notes.warn(
            "Some volumes have the opposite phase encoding, and no field undoes their opposite distortion, so they do "
            "not lie on the others. The field needs a b=0 volume of each direction, a reversed scan or a field map."
        )
    elif not first.sign:
        notes.warn("The runs' phase-encode directions are unknown, so they were taken to be the same.")
    elif max(shifts_mm) > (1 + SAME_TIME) * min(shifts_mm):
        notes.warn("The runs' readout times differ, and so does their distortion, which was not corrected.")
