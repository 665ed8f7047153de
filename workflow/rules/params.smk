# The rules' parameter functions: a stage's arguments, and the stamps that make it run again.


def inspect_options(wildcards):
    scan = source(wildcards)
    convert, gradients = PLAN.reading(scan.name)
    settings = {"convert": convert, "gradients": gradients, "acquisition": PLAN.acquisition(scan.name)}
    return options(source=scan.input, bval=scan.bval, bvec=scan.bvec, **settings)


def early_checks(wildcards, output):
    """What later jobs depend on. Snakemake reruns no job for a parameter whose function takes `output`."""
    scan = source(wildcards)
    fitted_alone = not (scan.runs or scan.part_of)
    checks = {"fit": CONFIG.fit, "mask": scan.mask, "method": CONFIG.reconstruct.method}
    return options(will_fit=fitted_alone, most_untabled=PLAN.untabled_limit(scan.name), **checks)


def b0_volumes(wildcards):
    try:
        return description(wildcards).b0_volumes
    except FileNotFoundError:  # a dry run, before the table is known
        return []


def pairing_options(wildcards):
    runs = [PLAN.sources[name] for name in PLAN.runs(wildcards.scan)]
    backward = PLAN.reversed_of(wildcards.scan)
    return options(
        scans=[run.paths.work_name for run in runs],
        sources=[run.input for run in runs],
        reversed_source=backward and PLAN.sources[backward].input,
        fieldmap=source(wildcards).fieldmap,
    )


def field_options(wildcards):
    forward = PLAN.runs(wildcards.scan)[0]
    return options(forward=forward, backward=opposite_scan(wildcards.scan), fieldmap=source(wildcards).fieldmap)


def correction_options(wildcards):
    scan = source(wildcards)
    runs = scan.runs or None
    return options(settings=CONFIG.preprocess, mask=scan.mask, runs=runs, unwarp=has_field(scan.name) or None)


def qc_tables(wildcards):
    """This run's scans, and those that earlier runs left in the same folder."""
    return sorted({*each_scan([SCAN.qc]), *map(str, Path().glob("qc/sub-*.tsv"))})


def scan_stamps(wildcards):
    scan = source(wildcards)
    return [*map(PLAN.stamp, all_inputs(wildcards)), PLAN.stamp_of(scan.mask), PLAN.stamp_of(scan.fieldmap)]
