# The diffusion models, and the comparison with a single-shot scan, which goes through the same rules under its own name.


rule fit_tensor:
    """FA, diffusivities and the principal direction."""
    input:
        CORRECTED,
        inspected,
        TENSOR.outdated,
    output:
        tensor_maps(SCAN),
    log:
        **TENSOR.logs,
    threads: TENSOR.threads
    resources:
        **TENSOR.resources,
    params:
        **TENSOR.params,
    shell:
        RUN


rule fit_diffusivity:
    """The mean diffusivity of a scan that has too few directions for a tensor."""
    input:
        CORRECTED,
        inspected,
        DIFFUSIVITY.outdated,
    output:
        with_sidecars([SCAN.mean_diffusivity]),
    log:
        **DIFFUSIVITY.logs,
    resources:
        **DIFFUSIVITY.resources,
    params:
        **DIFFUSIVITY.params,
    shell:
        RUN


rule fit_qball:
    """ODFs and their peaks."""
    input:
        CORRECTED,
        inspected,
        QBALL.outdated,
    output:
        qball_maps(SCAN),
    log:
        **QBALL.logs,
    threads: QBALL.threads
    resources:
        **QBALL.resources,
    params:
        **QBALL.params,
    shell:
        RUN


rule compare:
    """Align the single-shot scan, and measure where the two agree."""
    input:
        fitted(SCAN),
        fitted(SCAN.single_shot),
        all_inspected,
        COMPARE.outdated,
    output:
        COMPARED,
    log:
        **COMPARE.logs,
    threads: COMPARE.threads
    resources:
        **COMPARE.resources,
    params:
        **COMPARE.params,
    shell:
        RUN
