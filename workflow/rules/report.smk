# What made the results, the report of each scan, and the table of the study.


rule provenance:
    input:
        provenance_inputs,
        PROVENANCE.outdated,
    output:
        SCAN.provenance,
    log:
        receipt=PROVENANCE.logs["receipt"],
    localrule: True
    resources:
        **PROVENANCE.resources,
    params:
        **PROVENANCE.params,
    run:
        provenance.write_provenance(PLAN, wildcards.scan)
        Path(log.receipt).write_text(params.recipe)


rule dataset_description:
    input:
        DESCRIBE.outdated,
    output:
        ROOT / "dataset_description.json",
        ROOT / ".bidsignore",
    log:
        receipt=DESCRIBE.logs["receipt"],
    localrule: True
    resources:
        **DESCRIBE.resources,
    params:
        **DESCRIBE.params,
    run:
        provenance.write_dataset_description(PLAN.results)
        Path(log.receipt).write_text(params.recipe)


rule scan_report:
    """One page to judge the scan by."""
    input:
        lambda wildcards: results_of(wildcards.scan),
        inspected,
        REPORT.outdated,
    output:
        report(SCAN.report, caption="../report/scan.rst", category="Reports", labels={"scan": "{scan}"}),
        report(SCAN.overview, caption="../report/overview.rst", category="Pictures", labels={"scan": "{scan}"}),
        SCAN.qc,
        SCAN.thumbnail,
    log:
        **REPORT.logs,
    threads: REPORT.threads
    resources:
        **REPORT.resources,
    params:
        **REPORT.params,
    shell:
        RUN


rule study_table:
    """A row for each scan, and one page to compare them on."""
    input:
        each_scan([SCAN.qc]),
        STUDY.outdated,
    output:
        report(ROOT / "qc.tsv", caption="../report/qc.rst", category="Study"),
        ROOT / "qc.html",
    log:
        **STUDY.logs,
    localrule: True
    resources:
        **STUDY.resources,
    params:
        **STUDY.params,
    shell:
        RUN
