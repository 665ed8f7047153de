# The paper's figures, table and claims. Their scans go through the ordinary rules first.


include: "figure_stages.smk"


wildcard_constraints:
    field="3t|7t",
    figure="|".join(FIGURES),
    method="|".join(LABELS),
    part=r"\d+",
    size=r"\d+",
    stand_in="|".join(CAST.stand_ins),


rule figures:
    input:
        expand(str(ROOT / "figures/{figure}.{kind}"), figure=FIGURES, kind=("png", "pdf")),
        [ROOT / table for table in (TABLE, CLAIMS, "figures/quality.tsv")],


checkpoint figure_select:
    """The slices and volumes to show."""
    input:
        selected_from,
        SELECT.outdated,
    output:
        ROOT / "work/figures/selection-{field}.json",
    log:
        **SELECT.logs,
    resources:
        **SELECT.resources,
    params:
        **SELECT.params,
    shell:
        RUN


for stage, (needed, made) in STEPS.items():

    rule:
        name:
            stage.name.replace("-", "_")
        input:
            needed,
            stage.outdated,
        output:
            made,
        log:
            **stage.logs,
        priority: 10 if stage is TIME else 0  # the longest jobs
        threads: stage.threads
        resources:
            **stage.resources,
        params:
            **stage.params,
        shell:
            RUN
