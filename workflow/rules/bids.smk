# The reconstructed series as a raw BIDS dataset. A job owns whole folders, so a run that leaves the sheet leaves them too.


wildcard_constraints:
    place=r"sub-[A-Za-z0-9]+(/ses-[A-Za-z0-9]+)?",


rule bids:
    input:
        reconstructed(PLAN.scans),
        each_scan([ROOT / "bids/{folder}/dwi", ROOT / "bids/{folder}/fmap"]),
        ROOT / "bids/dataset_description.json",


rule export_scan:
    """A scan's runs, its single-shot scan and their reversed scans."""
    input:
        to_export,
        EXPORT.outdated,
    output:
        directory(ROOT / "bids/{place}/dwi"),
        directory(ROOT / "bids/{place}/fmap"),
    log:
        **EXPORT.logs,
    resources:
        **EXPORT.resources,
    params:
        **EXPORT.params,
    shell:
        RUN


rule describe_export:
    input:
        to_export,
        DESCRIBE_EXPORT.outdated,
    output:
        ROOT / "bids/dataset_description.json",
    log:
        **DESCRIBE_EXPORT.logs,
    localrule: True
    resources:
        **DESCRIBE_EXPORT.resources,
    params:
        **DESCRIBE_EXPORT.params,
    shell:
        RUN
