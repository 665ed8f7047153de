# A scan's runs, reversed scan and field map; motion, eddy currents and the mask; the check of the gradient table.


checkpoint check_pairing:
    """Refuse scans that cannot be corrected together. Their conversion waits for this."""
    input:
        lambda wildcards: [paths_of(name).description for name in PLAN.parts(wildcards.scan)],
        PAIR.outdated,
    output:
        touch(SCAN.paired),
    log:
        **PAIR.logs,
    localrule: True
    resources:
        **PAIR.resources,
    params:
        **PAIR.params,
    shell:
        RUN


rule estimate_field:
    """The susceptibility field, on the grid of the first run, or of a run that has its own."""
    input:
        lambda wildcards: each_scan(series(SCAN.recon), field_scans(wildcards.scan)),
        inspected,
        ESTIMATE_FIELD.outdated,
    output:
        FIELD,
    log:
        **ESTIMATE_FIELD.logs,
    resources:
        **ESTIMATE_FIELD.resources,
    params:
        **ESTIMATE_FIELD.params,
    shell:
        RUN


rule correct:
    """Filter, register the volumes, undo the distortion, join the runs and rotate the gradients."""
    input:
        lambda wildcards: each_scan(series(SCAN.recon), PLAN.runs(wildcards.scan)),
        lambda wildcards: fields(wildcards.scan),
        inspected,
        CORRECT.outdated,
    output:
        CORRECTED,
        directory(SCAN.filtered),
    log:
        **CORRECT.logs,
    threads: CORRECT.threads
    resources:
        **CORRECT.resources,
    params:
        **CORRECT.params,
    shell:
        RUN


rule noise_map:
    """One job corrects all of a scan's runs, so its outputs cannot be named after each."""
    input:
        filtered,
    output:
        with_sidecars([SCAN.noise_map]),
    localrule: True
    resources:
        **SMALL_JOB,
    run:
        copy_out(Path(input[0]), map(Path, output))


rule check_gradients:
    """Warn if a flip or swap of the table would fit the anatomy better."""
    input:
        CORRECTED,
        inspected,
        CHECK.outdated,
    output:
        SCAN.gradient_check,
    log:
        **CHECK.logs,
    threads: CHECK.threads
    resources:
        **CHECK.resources,
    params:
        **CHECK.params,
    shell:
        RUN
