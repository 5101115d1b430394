"""Estimates that would be wrong are refused."""

import numpy as np
import pandas as pd
import pytest
from tiny import line

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
LOOSE = {"on_infeasible": "relax", "rng": 1}


def test_a_column_that_no_step_filled_is_not_estimated_over_its_answers():
    data = line([1, 2, 3, 4], [2.5], z=[1, np.nan, 3, 4, 5])
    done = bk.complete(data, steps=[bk.Step("y", "x")], **LOOSE)
    with pytest.raises(bk.InputError, match=r"'z' is still missing in 1 row \(1\)"):
        done.estimate(columns="z")


def test_without_weights_a_sample_has_a_mean_only_if_all_strata_are_sampled_alike():
    data = line(range(1, 11), [2.5, 7.5], stratum=np.arange(12) % 2, census=6, even=60)
    data["uneven"] = np.where(data["stratum"], 60, 30)
    result = bk.impute(data, "y", "x", **LOOSE)
    mean = result.estimate("mean", "stratum", fpc="even")
    total = result.estimate("total", "stratum", fpc="census")
    estimates = pd.concat([mean, total])["estimate"].tolist()
    assert estimates == pytest.approx([result.data["y"].mean(), result.data["y"].sum()])
    for statistic, fpc in [("total", "even"), ("mean", "uneven")]:
        with pytest.raises(bk.InputError, match=f"so the {statistic} would be wrong"):
            result.estimate(statistic, "stratum", fpc=fpc)
