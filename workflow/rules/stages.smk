# What each rule's job is given and made from, and the input functions of the rules.


def inspect_arguments(scan):
    source = PLAN.sources[scan]
    convert, gradients = PLAN.reading(scan)
    settings = {"convert": convert, "gradients": gradients, "acquisition": PLAN.acquisition(scan)}
    return {"source": source.input, "bval": source.bval, "bvec": source.bvec} | settings | source.separate


def early_checks(scan):
    """What later jobs depend on."""
    source = PLAN.sources[scan]
    checks = {"fit": CONFIG.fit, "mask": source.mask, "method": CONFIG.reconstruct.method}
    checks["part"] = "reversed" if source.is_reversed else "run" if source.part_of or source.runs else None
    return checks | {"will_fit": not (source.runs or source.part_of), "most_untabled": PLAN.untabled_limit(scan)}


INSPECT = Stage("inspect", inspect_arguments, lambda scan: PLAN.stamps(scan), early_checks, resources.SMALL)
IMPORT = Stage(
    "import",
    lambda scan: {"source": PLAN.sources[scan].input, "works_as": PLAN.sources[scan].works_as or None},
    INSPECT.recipe,
)
CONVERT = Stage(
    "convert",
    lambda scan: {"source": PLAN.sources[scan].input, "settings": PLAN.reading(scan)[0]} | PLAN.sources[scan].separate,
    lambda scan: PLAN.stamps(scan, data_only=True),
    lambda scan: {"compact": not CONFIG.keep_kspace},
)


def calibration_arguments(scan):
    fieldmap = PLAN.calibrating_fieldmap(scan)
    given = {"fieldmap": fieldmap, "units": CONFIG.preprocess.fieldmap_units} if fieldmap else {}
    return {"b0_volumes": PLAN.volumes(scan, b0=True), "caipi_shift": PLAN.caipi_shift(scan)} | given


def calibration_basis(scan):
    return [CONVERT.recipe(scan), PLAN.image_stamps(PLAN.calibrating_fieldmap(scan))]


CALIBRATE = Stage("calibrate", calibration_arguments, calibration_basis)
RECONSTRUCT = Stage(
    "reconstruct",
    lambda scan, index=None: {"settings": CONFIG.reconstruct, "index": index},
    lambda scan, index=None: [CALIBRATE.recipe(scan), PLAN.gradient_pattern(scan)],
    log="{folder}/{scan}/reconstruct-{index}",
)
PREVIEW = Stage(
    "preview",
    lambda scan: {"volume": [*PLAN.volumes(scan, b0=False), 0][0], "settings": CONFIG.reconstruct},
    CALIBRATE.recipe,
)
ASSEMBLE = Stage(
    "assemble",
    lambda scan: {"settings": CONFIG.reconstruct, "works_as": PLAN.sources[scan].works_as or None},
    lambda scan: [INSPECT.recipe(scan), RECONSTRUCT.recipe(scan)],
)


def made_here(wildcards):
    """The input file, if the workflow itself makes it."""
    source = PLAN.sources[wildcards.scan]
    return [ROOT / source.input] if source.simulated else []


def input_inspected(wildcards):
    """As `inspected`, for a job that reads one input and must not depend on the scan's other runs."""
    return ancient(inspection(wildcards.scan))


def to_assemble(wildcards):
    """A first run has these under its scan's name. The slices that a multiband scan excites together are one file."""
    paths = paths_of(wildcards.scan)
    groups = PLAN.inspected(wildcards.scan).scan.acquired.slice_groups
    slices = map(paths.reconstructed_slice, range(len(groups)))
    return [*slices, paths.description, paths.conversion, paths.calibration, paths.preview]


def scans_that(are_nifti):
    """Those that have a reconstruction under their own name."""
    names = [name for name, scan in PLAN.sources.items() if scan.is_nifti == are_nifti and not scan.runs]
    return "|".join(names) or "(?!)"


def pairing_arguments(scan):
    runs = [PLAN.sources[name] for name in PLAN.runs(scan)]
    backward = PLAN.reversed_of(scan)
    return {
        "scans": [run.paths.work_name for run in runs],
        "sources": [run.input for run in runs],
        "reversed_source": backward and PLAN.sources[backward].input,
        "fieldmap": PLAN.sources[scan].fieldmap,
        "units": CONFIG.preprocess.fieldmap_units,
        "own_fields": own_fields(scan) or None,
        "own_sources": [PLAN.sources[PLAN.reversed_of(run)].input for run in own_fields(scan)] or None,
    }


def field_scans(scan):
    return [PLAN.runs(scan)[0], *filter(None, [PLAN.opposite_scan(scan)])]


def field_arguments(scan):
    if PLAN.undistorted(scan):
        return {"forward": PLAN.runs(scan)[0], "undistorted": True}
    given = {"fieldmap": PLAN.sources[scan].fieldmap, "units": CONFIG.preprocess.fieldmap_units}
    return dict(zip(("forward", "backward"), field_scans(scan))) | given


def correction_arguments(scan):
    source = PLAN.sources[scan]
    given = {"mask": source.mask, "runs": source.runs or None, "own_fields": own_fields(scan) or None}
    unwarp = PLAN.has_field(scan) and not PLAN.undistorted(scan)
    return given | {"settings": CONFIG.preprocess, "unwarp": unwarp or None}


def series_recipes(names):
    return [(IMPORT if PLAN.sources[name].is_nifti else ASSEMBLE).recipe(name) for name in names]


def correction_basis(scan):
    field = list(map(ESTIMATE_FIELD.recipe, [scan, *own_fields(scan)])) if PLAN.has_field(scan) else None
    return [series_recipes(PLAN.runs(scan)), field, PLAN.image_stamps(PLAN.sources[scan].mask)]


PAIR = Stage(
    "pairing",
    pairing_arguments,
    lambda scan: [*map(INSPECT.recipe, PLAN.parts(scan)), PLAN.image_stamps(PLAN.sources[scan].fieldmap)],
    need=resources.SMALL,
)
ESTIMATE_FIELD = Stage(
    "field",
    field_arguments,
    lambda scan: [series_recipes(field_scans(scan)), PLAN.image_stamps(PLAN.sources[scan].fieldmap)],
)
CORRECT = Stage("preprocess", correction_arguments, correction_basis)
CHECK = Stage("check-gradients", basis=CORRECT.recipe)


def filtered(wildcards):
    """The correction's record of the filters, for the scan that this is a run of."""
    return paths_of(PLAN.sources[wildcards.scan].part_of or wildcards.scan).filtered


TENSOR = Stage("tensor", lambda scan: {"settings": CONFIG.fit}, CORRECT.recipe)
DIFFUSIVITY = Stage("diffusivity", basis=CORRECT.recipe)
QBALL = Stage("qball", lambda scan: {"settings": CONFIG.fit}, CORRECT.recipe)
COMPARE = Stage(
    "compare", lambda scan: {"fit": CONFIG.fit}, lambda scan: [CORRECT.recipe(scan), CORRECT.recipe(scan + SINGLE_SHOT)]
)


def fitted(paths):
    return [*series(paths.preproc), paths.mask, paths.gradient_check, *tensor_maps(paths), *qball_maps(paths)]


def qc_tables():
    """This run's scans, and those that earlier runs left in the same folder."""
    tables = {PLAN.paths(name).qc for name in PLAN.scans} | set(PLAN.results.glob("qc/sub-*.tsv"))
    return sorted(table.relative_to(PLAN.results) for table in tables)


def provenance_inputs(wildcards):
    """Simulated files must exist before their fingerprints are taken."""
    sources = [PLAN.sources[name] for name in PLAN.all_parts(wildcards.scan)]
    simulated = [ROOT / source.input for source in sources if source.simulated]
    return each_scan([SCAN.recon], PLAN.runs(wildcards.scan)) + simulated


PROVENANCE = Stage("provenance", basis=lambda scan: provenance.basis(PLAN, scan), need=resources.SMALL)
DESCRIBE = Stage("dataset-description", need=resources.SMALL, log="dataset-description")
REPORT = Stage(
    "report",
    lambda scan: {"compared": PLAN.compared(scan), "skipped": PLAN.skipped(scan)},
    lambda scan: [PROVENANCE.recipe(scan), CORRECT.recipe(scan)],
    log="{scan}_report",
)
STUDY = Stage(
    "study",
    lambda: {"tables": qc_tables(), "output": "qc.tsv", "scans": PLAN.scans},
    lambda: list(map(PROVENANCE.recipe, PLAN.scans)),
    need=resources.SMALL,
    log="study",
)


def exported_parts(place):
    return PLAN.all_parts("_".join(Path(place).parts))


def export_arguments(place):
    scan = "_".join(Path(place).parts)
    return {"scan": scan, "parts": exported_parts(place), "has_fieldmap": bool(PLAN.sources[scan].fieldmap)}


def to_export(wildcards):
    """Asked before Snakemake clears a job's outputs. The description has no place, and is made from nothing."""
    from msdwi.study.export import require_ours

    place = wildcards.get("place")
    with or_exit():
        require_ours(PLAN.results, place)
    return each_scan(series(SCAN.recon), exported_parts(place) if place else [])


EXPORT = Stage(
    "export",
    export_arguments,
    lambda place: series_recipes(exported_parts(place)),
    need=resources.SMALL,
    log="{place}/export",
)
DESCRIBE_EXPORT = Stage("describe-export", need=resources.SMALL, log="describe-export")
