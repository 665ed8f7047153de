# The simulated scan that stands in when there is no scan sheet.

SIMULATE, SIMULATE_SINGLE_SHOT = (
    Stage(name, lambda: {"folder": SIMULATED, "settings": CONFIG.simulate}, need=resources.SIMULATION, log=name)
    for name in ("simulate", "simulate-single-shot")
)


rule simulate:
    """A multi-shot ISMRMRD file, a b=0 volume with reversed phase encoding, and their ground truth."""
    input:
        SIMULATE.outdated,
    output:
        ROOT / SIMULATED / "scan.h5",
        ROOT / SIMULATED / "reversed.h5",
        directory(ROOT / SIMULATED / "truth"),
    log:
        **SIMULATE.logs,
    resources:
        **SIMULATE.resources,
    params:
        **SIMULATE.params,
    shell:
        RUN


rule simulate_single_shot:
    """The same brain at 2 mm."""
    input:
        SIMULATE_SINGLE_SHOT.outdated,
    output:
        series(ROOT / SIMULATED / "singleshot.nii.gz"),
    log:
        **SIMULATE_SINGLE_SHOT.logs,
    resources:
        **SIMULATE_SINGLE_SHOT.resources,
    params:
        **SIMULATE_SINGLE_SHOT.params,
    shell:
        RUN
