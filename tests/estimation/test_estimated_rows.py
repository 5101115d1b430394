"""The rows that an estimate covers, and those that its error rests on."""

import numpy as np
import pandas as pd
import pytest
from tiny import line

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def test_rows_out_of_scope_count_in_the_design_where_it_is_known():
    data = line([1, 2, 4, 8, 9], [], stratum=["a", "a", "a", "a", None])
    result = bk.impute(data, "y", "x", where="x < 5")
    row = result.estimate(strata="stratum").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt(4 * np.var([10, 20, 40, 0], ddof=1)))


def test_a_column_that_no_step_filled_is_estimated_over_its_answers_in_scope():
    data = line([1, 2, 4, 8], [3], other=[1, 2, np.nan, 50, 6])
    data["skipped"] = data["other"].isna()
    data.attrs["skipped"] = {"other": "skipped"}
    done = bk.complete(data, steps=[bk.Step("y", "x")], where="x < 8", rng=1)
    assert done.estimate("mean", columns="other")["estimate"][0] == pytest.approx(3)


def test_a_column_is_estimated_over_the_rows_of_its_own_step():
    data = line([1, 2, 4, 8], [2])
    done = bk.complete(data, steps=[bk.Step("y", "x", where="x < 8", k=1)], rng=1)
    assert done.estimate()["estimate"][0] == 10 + 20 + 40 + 20


def test_a_small_domain_of_a_large_file_has_the_error_of_its_linearised_values():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["x", "z", "y"])
    data["y"] = (data["y"] + data["x"] + data["z"]).mask(data.index < 4)
    data["small"] = data.index < 8
    result = bk.impute(data, "y", ["x", "z"], distance="predictive", selection="cube", rng=1)
    z = result.linearised(by="small")["z_y_True"]
    # The error of the slopes reaches every respondent.
    assert z.ne(0).all()
    assert result.estimate(by="small")["se"][1] == pytest.approx(np.sqrt(400 * z.var()))
