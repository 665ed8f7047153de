"""Which images the report shows as the worst."""

import numpy as np
import pandas as pd
import pytest

from msdwi.data.results import Preview
from msdwi.report.charts import leaked_share, worst_images


def test_the_worst_images_are_ranked_by_each_measure_against_its_own_limit():
    table = pd.DataFrame(np.ndindex(4, 5), columns=["slice", "volume"])
    table = table.assign(
        residual=0.95, snr=20.0, shot_mismatch=0.02, map_ghost=np.where(table["slice"] == 3, 0.5, 0.01)
    )
    table.loc[6, "residual"] = 2.5
    table.loc[12, "shot_mismatch"] = 0.3
    table.loc[2, ["shot_mismatch", "snr"]] = 0.3, 1  # noise alone does that
    worst = worst_images(table)
    assert worst[worst["share"] > 1][["slice", "volume", "measure"]].to_numpy().tolist() == [
        [3, 0, "map ghost"],
        [2, 2, "shot mismatch"],
        [1, 1, "residual"],
    ]


def test_leakage_is_a_share_of_the_source():
    leakage = np.array([[2, 0.1], [0.1, 10]])[..., None, None] * np.ones((3, 3))
    assert leaked_share(Preview(*[None] * 5, leakage)) == pytest.approx(0.05)
