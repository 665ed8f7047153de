# The reconstructed series as a raw BIDS dataset. A job owns whole folders, so a run that leaves the sheet leaves them too.


wildcard_constraints:
    place=r"sub-[A-Za-z0-9]+(/ses-[A-Za-z0-9]+)?",


def exported_parts(place):
    return PLAN.all_parts(place.replace("/", "_"))


def export_arguments(place):
    scan = place.replace("/", "_")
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
