# How the Snakemake workflow catalogue presents this workflow.
usage:
  mandatory-flags:
    desc: Install the package msdwi beside Snakemake first, with `pip install .` in a clone. Set `scans` in the config.
    flags: ""
  software-stack-deployment: # every rule runs that one package, so none has an environment of its own
    conda: false
    singularity: false
    singularity+conda: false
  report: true
