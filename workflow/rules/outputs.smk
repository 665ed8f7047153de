# The files of each stage, as patterns with wildcards.

from msdwi.io.layout import COMPARISON_MAPS, QBALL_MAPS, TENSOR_MAPS, beside


def series(image, *more):
    return [image, *(beside(image, suffix) for suffix in (".bval", ".bvec", ".json", *more))]


def with_sidecars(images):
    return [path for image in images for path in (image, beside(image, ".json"))]


def tensor_maps(paths):
    return with_sidecars(map(paths.tensor, TENSOR_MAPS))


def qball_maps(paths):
    return with_sidecars(map(paths.qball, QBALL_MAPS))


def reconstructed(names):
    """The series of these scans' runs and reversed scans, and the record of what made them."""
    parts = [part for name in names for part in PLAN.parts(name)]
    records = each_scan([SCAN.provenance], names)
    return [*each_scan(series(SCAN.recon), parts), *records, "dataset_description.json", ".bidsignore"]


def fitted(paths):
    return [*series(paths.preproc), paths.mask, paths.gradient_check, *tensor_maps(paths), *qball_maps(paths)]


KSPACE = directory(SCAN.kspace) if CONFIG.keep_kspace else temp(directory(SCAN.kspace))
FIELD = [*with_sidecars([SCAN.field]), SCAN.encodings]
CORRECTED = [*series(SCAN.preproc, ".b"), SCAN.mask, SCAN.motion, SCAN.dropouts]
PREPROCESSED = [*CORRECTED, SCAN.gradient_check]
COMPARED = [
    *series(SCAN.aligned),
    *with_sidecars(map(SCAN.aligned_map, ("fa", "md", "v1", "odf", "peaks"))),
    *map(SCAN.comparison_map, COMPARISON_MAPS),
    *with_sidecars([SCAN.comparison]),
]
REPORTED = [*PREPROCESSED, SCAN.report, SCAN.overview]
