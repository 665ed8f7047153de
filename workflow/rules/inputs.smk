# The rules' input functions: which files a job needs, often known only once its scan is inspected.

import numpy as np

from msdwi.models.requirements import Skipped, skipped_fits
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding, opposite_run


def all_groups(wildcards):
    """The slices that a multiband scan excites together are one job."""
    input_inspected(wildcards)
    groups = description(wildcards).scan.acquired.slice_groups
    return [source(wildcards).paths.reconstructed_slice(index) for index in range(len(groups))]


def opposite_scan(name):
    """The reversed scan, or the run that serves as one. A field map comes before such a run."""
    runs = PLAN.runs(name)
    if PLAN.reversed_of(name) or PLAN.sources[name].fieldmap or len(runs) == 1:
        return PLAN.reversed_of(name)
    found = map(once_inspected, runs)
    index = opposite_run([PhaseEncoding.from_sidecar(run.encoding, run.scan.affine) for run in found])
    return runs[index] if index else None


def has_field(name):
    return bool(PLAN.sources[name].fieldmap or opposite_scan(name))


def field_scans(wildcards):
    return [PLAN.runs(wildcards.scan)[0], *filter(None, [opposite_scan(wildcards.scan)])]


def to_correct(wildcards):
    field = each_scan(FIELD, [wildcards.scan]) if has_field(wildcards.scan) else []
    return [*each_scan(series(SCAN.recon), PLAN.runs(wildcards.scan)), *field]


@functools.lru_cache(maxsize=4096)
def _skipped_fits(runs):
    bvals = np.concatenate([np.where(is_b0(run.bvals), 0, run.bvals) for run in runs])
    return skipped_fits(bvals, np.concatenate([run.gradients for run in runs]))


def skipped(name):
    """The fits that a scan's runs together have too few directions for. This waits for their inspection."""
    return _skipped_fits(tuple(map(once_inspected, PLAN.runs(name))))


def possible_maps(left_out):
    maps = [] if left_out.qball else qball_maps(SCAN)
    if not left_out.tensor:
        return maps + tensor_maps(SCAN)
    return maps if left_out.diffusivity else maps + with_sidecars([SCAN.mean_diffusivity])


def skipped_steps(name):
    """The comparison needs every fit of both scans."""
    steps = skipped(name)
    if PLAN.compared(name) and (steps.sentences or skipped(PLAN.sources[name].paths.single_shot.name).sentences):
        return replace(steps, comparison="The comparison is skipped: it needs the tensors and ODFs of both scans.")
    return steps


def results_of(name):
    steps = skipped_steps(name)
    compared = COMPARED if PLAN.compared(name) and not steps.comparison else []
    field = FIELD if has_field(name) else []
    return reconstructed([name]) + each_scan([*field, *PREPROCESSED, *possible_maps(steps), *compared], [name])


def all_inputs(wildcards):
    """The names of the scan's runs and reversed scan, and those of its single-shot scan."""
    scans = [name for name in (wildcards.scan, source(wildcards).paths.single_shot.name) if name in PLAN.sources]
    return [part for name in scans for part in PLAN.parts(name)]


def simulated_inputs(wildcards):
    """They must exist before their fingerprints are taken."""
    return [PLAN.sources[name].input for name in all_inputs(wildcards) if PLAN.sources[name].simulated]
