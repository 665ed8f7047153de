# msdwi on its own: the default config, the demo, and the results as the working directory. The rules are in workflow/.

import os
from pathlib import Path

from msdwi.cli.console import or_exit
from msdwi.study.config import alone_config
from msdwi.study.snakemake_internals import given_config

ALONE = workflow.snakefile == workflow.main_snakefile
if ALONE:
    with or_exit():
        config = alone_config(*given_config(workflow, config))
        Path(config["results"]).mkdir(parents=True, exist_ok=True)

    workdir: config["results"]

    os.chdir(config["results"])  # `workdir` yields to --directory
    config["results"] = "."


include: "workflow/Snakefile"


if ALONE:

    rule default:
        default_target: True
        input:
            rules.all.input,
