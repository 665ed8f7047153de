# Each stage's files as patterns, and which of them a scan gets. That is often known only once it is inspected.

from msdwi.files import copy_out
from msdwi.io.layout import COMPARISON_MAPS, QBALL_MAPS, SINGLE_SHOT, TENSOR_MAPS, beside


def series(image, *more):
    return [image, *(beside(image, suffix) for suffix in (".bval", ".bvec", ".json", *more))]


def with_sidecars(images):
    return [path for image in images for path in (image, beside(image, ".json"))]


def tensor_maps(paths):
    return with_sidecars(map(paths.tensor, TENSOR_MAPS))


def qball_maps(paths):
    return with_sidecars(map(paths.qball, QBALL_MAPS))


FIELD = [*with_sidecars([SCAN.field]), SCAN.encodings]
CORRECTED = [*series(SCAN.preproc, ".b"), SCAN.dwiref, SCAN.mask, SCAN.motion, SCAN.dropouts, SCAN.slice_table]
COMPARED = [
    *series(SCAN.aligned),
    *with_sidecars(map(SCAN.aligned_map, ("fa", "md", "v1", "odf", "peaks"))),
    *map(SCAN.comparison_map, COMPARISON_MAPS),
    *with_sidecars([SCAN.comparison]),
]


def paths_of(name):
    return replace(PLAN.paths(name), results=ROOT)


def each_scan(patterns, names=PLAN.scans):
    return [str(pattern).format(folder=paths_of(name).folder, scan=name) for name in names for pattern in patterns]


def inspection(name):
    """The file of a scan's description. Whatever asks is put off until the scan and its companions are accepted.

    The pairing's own file is no job's input: a job whose list of inputs changes runs again, and a new run must not
    outdate the others.
    """
    whole = PLAN.sources[name].part_of or name
    if PLAN.has_companions(whole):
        checkpoints.check_pairing.get(folder=paths_of(whole).folder, scan=whole)
    return checkpoints.inspect.get(folder=paths_of(name).folder, scan=paths_of(name).work_name).output[0]


PLAN.wait_for = inspection


def inspected(wildcards):
    """The descriptions of the scan's runs, once they are there. Jobs wait for them, but are not outdated by them."""
    return [ancient(inspection(name)) for name in PLAN.runs(wildcards.scan)]


def all_inspected(wildcards):
    """Also those of its reversed and single-shot scans."""
    return [ancient(inspection(name)) for name in PLAN.all_parts(wildcards.scan)]


def reconstructed(names):
    """The series of these scans' runs and reversed scans, and the record of what made them."""
    parts = [part for name in names for part in PLAN.parts(name)]
    records = [*each_scan([SCAN.provenance], names), ROOT / "dataset_description.json", ROOT / ".bidsignore"]
    return each_scan(series(SCAN.recon), parts) + records


def own_fields(name):
    """The later runs that have a reversed scan of their own."""
    return [run for run in PLAN.runs(name)[1:] if PLAN.reversed_of(run)]


def fields(name):
    return each_scan(FIELD, [name, *own_fields(name)] if PLAN.has_field(name) else [])


def corrected(name):
    noise_maps = each_scan(with_sidecars([SCAN.noise_map]), PLAN.denoised_runs(name))
    return each_scan([*CORRECTED, SCAN.gradient_check], [name]) + fields(name) + noise_maps


def results_of(name):
    skipped = PLAN.skipped(name)
    patterns = [] if skipped.qball else qball_maps(SCAN)
    if not skipped.diffusivity:
        patterns += with_sidecars([SCAN.mean_diffusivity]) if skipped.tensor else tensor_maps(SCAN)
    if PLAN.compared(name) and not skipped.comparison:
        patterns += COMPARED
        return reconstructed([name]) + corrected(name) + each_scan(patterns, [name]) + corrected(name + SINGLE_SHOT)
    return reconstructed([name]) + corrected(name) + each_scan(patterns, [name])
