"""All that the rules use of Snakemake beyond its documented interface. Each falls back on plain behaviour."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake.logging import logger

from msdwi.study.resources import THREADS
from msdwi.study.tally import STUDY, Job


def given_config(workflow: Any, merged: dict[str, Any]) -> tuple[list[Path], dict[str, Any]]:
    """The files of `--configfile` and the values of `--config`. In `merged`, paths have lost their folders."""
    with suppress(AttributeError, TypeError):
        return list(map(Path, workflow.config_settings.configfiles)), dict(workflow.config_settings.config)
    return [], merged


def slice_group(workflow: Any, scan: str, index: int) -> str | None:
    """The cluster submission of a slice: its scan's neighbouring slices, as many as `--group-components` says.

    Under one name for all, Snakemake would mix scans, and regroup them at each checkpoint.
    """
    with suppress(AttributeError, TypeError):
        name = f"{scan}-slices-{index // workflow.group_settings.group_components.get('slices', 1)}"
        workflow.parent_groupids[name] = "slices"
        return name
    return None


def _unfinished_jobs(workflow: Any) -> dict[int, Job]:
    jobs = {}
    seconds: dict[tuple[Any, ...], float | None] = {}
    for job in workflow.dag.needrun_jobs():
        if job.is_norun:
            continue
        stage: Any = getattr(job.rule.params.get("job"), "__self__", None)  # a `Stage` of common.smk
        alike = (job.rule.name, *(value for name, value in job.wildcards_dict.items() if name != "index"))
        if stage and alike not in seconds:
            with suppress(Exception):  # its size waits for a checkpoint
                seconds[alike] = stage.seconds(job.wildcards)
        threads = min(THREADS.get(stage and stage.name, 1), workflow.resource_settings.cores or 1)
        scan = job.wildcards_dict.get("scan", STUDY)
        jobs[job.jobid] = Job(job.rule.name.replace("_", " "), scan, seconds.get(alike), threads, job.is_checkpoint)
    return jobs


def announce_jobs(workflow: Any) -> None:
    """Add `expected_jobs` to the event of jobs starting, at first and after each checkpoint.

    Snakemake's events name a job only as it starts, and the time left depends on those that have not.
    """
    announced = None

    def add_jobs(record: logging.LogRecord) -> bool:
        nonlocal announced
        if getattr(record, "event", None) == "job_started":
            with suppress(AttributeError, TypeError):
                if announced != (announced := (len(workflow.dag), len(workflow.dag.checkpoint_jobs))):
                    record.expected_jobs = _unfinished_jobs(workflow)
        return True

    logger.addFilter(add_jobs)
