import pytest

from msdwi.cli.execute import _lift_rate_limit, parse


@pytest.mark.parametrize(
    ("words", "limited"),
    [([], False), (["--max-jobs-per-timespan", "5/1m"], True), (["--executor", "touch"], True)],
)
def test_only_a_local_run_loses_the_default_rate_limit(words, limited):
    _, options = parse(["--cores", "1", *words])
    _lift_rate_limit(options)
    assert bool(options.max_jobs_per_timespan) == limited
