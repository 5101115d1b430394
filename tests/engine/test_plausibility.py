import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk


@pytest.fixture
def readings():
    rng = np.random.default_rng(0)
    age, level = rng.normal(size=(2, 1000))
    first, second = (0.4 * age + level + 0.2 * rng.normal(size=1000) for _ in range(2))
    return pd.DataFrame({"age": age, "first": first, "second": second}).assign(
        first=lambda d: d["first"].mask(d.index % 5 == 0)
    )


def test_a_lost_association_is_measured_and_comes_with_advice(readings):
    with pytest.warns(bk.PlausibilityWarning, match="first and second.*Add second to the aux"):
        result = bk.impute(readings, "first", "age", rng=1)
    row, pairs = result.checks.iloc[0], result.donors
    given = readings["first"][pairs["donor"]]
    assert (row["check"], row["subject"], row["passed"]) == ("association", "second", False)
    assert row["value"] == pytest.approx(
        stats.spearmanr(given, readings["second"][pairs["recipient"]])[0]
    )
    assert row["reference"] == pytest.approx(
        stats.spearmanr(given, readings["second"][pairs["donor"]])[0]
    )
    assert "1 of 3 failed" in result.summary()
    assert "1 check of plausibility failed" in bk.report.html(result)
    assert bk.impute(readings, "first", ["age", "second"], rng=1).checks["passed"].all()


def test_a_k_that_climbs_far_is_pointed_out():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=262), "y": np.where(np.arange(262) < 60, np.nan, 1.0)}
    )
    data.loc[:5, "x"] += 9
    with pytest.warns(bk.PlausibilityWarning, match="of 202 donors.*Balance fewer"):
        result = bk.impute(data, "y", "x", rng=1)
    row = result.checks.set_index("check").loc["distance"]
    assert result.plan.k > 50
    assert row["value"] == pytest.approx(result.donors["distance"].mean())


def test_one_donor_carrying_a_large_share_is_named():
    data = pd.DataFrame({"x": [*range(100), *[500] * 40], "y": [*range(100), *[None] * 40]})
    with pytest.warns(bk.BknnWarning) as caught:
        result = bk.impute(data, "y", "x", k=5, on_infeasible="relax", rng=1)
    assert "row 99, gave y to 40 recipients, with 100%" in str(caught[-1].message)
    assert result.warnings[-1] is caught[-1].message


@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
def test_sound_runs_pass(distance):
    for seed in range(30):
        data, names = oracles.random_survey(seed, 100 + 20 * seed, 1 + seed % 3)
        found = bk.calibrate(
            data, "y", names, k="auto" if seed % 2 else 15, distance=distance, rng=seed
        )
        assert found.draw(selection="cube", rng=seed).checks["passed"].all()
