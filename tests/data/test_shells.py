from itertools import product

import numpy as np
import pytest

from msdwi.data.shells import describe_bvals, forms_shells, is_b0, shells

GRID = np.array([250.0 * np.dot(q, q) for q in product(range(-4, 5), repeat=3) if np.dot(q, q) <= 16])


@pytest.mark.parametrize(
    ("bvals", "words"),
    [
        ([0, 5, 985, 1015, 1000, 2950, 3000, 3050], "2 at b=0, 3 at b=1000, 3 at b=3000"),
        ([55, 60, 95, 1000, 1000], "3 at b=0, 2 at b=1000"),
        ([0, 60, 60, 100, 100, 150, 150], "1 at b=0, 2 at b=60, 2 at b=100, 2 at b=150"),
        ([0], "1 at b=0"),
        ([0, *range(100, 1401, 50)], "1 at b=0, 27 from b=100 to 1400, not in shells"),
        ([0, *range(800, 1201, 10)], "1 at b=0, 41 from b=800 to 1200, not in shells"),
        (GRID, "1 at b=0, 256 from b=250 to 4000, not in shells"),
    ],
)
def test_tables_in_words(bvals, words):
    assert describe_bvals(np.array(bvals, float)) == words


def test_a_ramp_is_not_chained_into_one_shell():
    bvals = np.r_[0, np.random.default_rng(0).uniform(60, 3000, 300)]
    groups = shells(bvals)
    assert not forms_shells(bvals)
    assert sorted(np.concatenate(list(groups.values()))) == list(np.flatnonzero(~is_b0(bvals)))
    assert all(bvals[volumes].max() < 1.18 * bvals[volumes].min() for volumes in groups.values())
