# From the user's file to a NIfTI series. Reconstruction goes before other scans' conversion, or k-space would pile up.


checkpoint inspect:
    """Learn the number of slices, and refuse bad input before any long work."""
    input:
        made_here,
        INSPECT.outdated,
    output:
        SCAN.description,
    log:
        **INSPECT.logs,
    localrule: True
    resources:
        **INSPECT.resources,
    params:
        **INSPECT.params,
    shell:
        RUN


rule import_series:
    """A NIfTI series takes the place of the reconstruction."""
    input:
        lambda wildcards: paths_of(wildcards.scan).description,
        input_inspected,
        IMPORT.outdated,
    output:
        series(SCAN.recon),
    log:
        **IMPORT.logs,
    wildcard_constraints:
        scan=scans_that(are_nifti=True),
    threads: IMPORT.threads
    resources:
        **IMPORT.resources,
    params:
        **IMPORT.params,
    shell:
        RUN


rule convert:
    """Each slice's k-space, in one pass over the raw file."""
    input:
        made_here,
        input_inspected,
        CONVERT.outdated,
    output:
        directory(SCAN.kspace) if CONFIG.keep_kspace else temp(directory(SCAN.kspace)),
        SCAN.conversion,
    log:
        **CONVERT.logs,
    threads: CONVERT.threads
    resources:
        **CONVERT.resources,
    params:
        **CONVERT.params,
    shell:
        RUN


rule calibrate:
    """Coil maps for all slices, a multiband scan's CAIPI shift, and the field if the shots run both ways."""
    input:
        SCAN.kspace,
        input_inspected,
        CALIBRATE.outdated,
    output:
        SCAN.calibration,
    log:
        **CALIBRATE.logs,
    priority: 1
    threads: CALIBRATE.threads
    resources:
        **CALIBRATE.resources,
    params:
        **CALIBRATE.params,
    shell:
        RUN


rule reconstruct_slice:
    """All the volumes of one slice group."""
    input:
        SCAN.kspace,
        SCAN.calibration,
        RECONSTRUCT.outdated,
    output:
        SCAN.reconstructed_slice("{index}"),
    log:
        **RECONSTRUCT.logs,
    priority: 1
    group:
        lambda wildcards: snakemake_internals.slice_group(workflow, wildcards.scan, int(wildcards.index))
    resources:
        **RECONSTRUCT.resources,
    params:
        **RECONSTRUCT.params,
    shell:
        RUN


rule preview:
    """One image before and after, for the report."""
    input:
        SCAN.kspace,
        SCAN.calibration,
        input_inspected,
        PREVIEW.outdated,
    output:
        SCAN.preview,
    log:
        **PREVIEW.logs,
    priority: 1
    resources:
        **PREVIEW.resources,
    params:
        **PREVIEW.params,
    shell:
        RUN


rule assemble:
    """The slices as one series, with the affine and the gradient table."""
    input:
        to_assemble,
        ASSEMBLE.outdated,
    output:
        series(SCAN.recon),
        SCAN.residuals,
        SCAN.shot_table,
        SCAN.poses,
    log:
        **ASSEMBLE.logs,
    wildcard_constraints:
        scan=scans_that(are_nifti=False),
    priority: 2
    threads: ASSEMBLE.threads
    resources:
        **ASSEMBLE.resources,
    params:
        **ASSEMBLE.params,
    shell:
        RUN


rule clean:
    """Delete the converted k-space of the scans that are reconstructed."""
    localrule: True
    resources:
        **SMALL_JOB,
    run:
        outcome.remove_kspace(PLAN)
