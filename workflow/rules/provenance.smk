# What made the results. These only write a few lines, from the plan.


rule provenance:
    input:
        SCAN.recon,
    output:
        SCAN.provenance,
    localrule: True
    params:
        settings=lambda wildcards: repr(provenance.scan_settings(PLAN, wildcards.scan)),
        stamp=scan_stamps,
    run:
        provenance.write_provenance(PLAN, wildcards.scan)


rule dataset_description:
    output:
        "dataset_description.json",
    localrule: True
    params:
        stamp=VERSION,
    run:
        provenance.write_dataset_description(Path(output[0]))
