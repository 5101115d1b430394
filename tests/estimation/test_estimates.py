import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk
from bknn_opt._estimation.prediction import predict
from bknn_opt._survey.build import build_survey


@pytest.fixture
def sample():
    """Three strata of 8, 12 and 10 clusters, each of 4 rows, and nothing missing."""
    rng = np.random.default_rng(0)
    stratum = np.repeat([0, 1, 2], [32, 48, 40])
    data = pd.DataFrame({"h": stratum, "x": rng.normal(size=120), "g": rng.choice(list("ab"), 120)})
    data["psu"] = data.groupby("h").cumcount() // 4
    data["y"] = 10 + data["x"] + stratum + data["psu"] % 3 + rng.normal(size=120)
    data["N"] = np.array([100, 400, 50])[stratum]
    return data.assign(w=data["N"] / data.groupby("h")["y"].transform("size"))


def estimate(data, *arguments, target="y", **options):
    return bk.impute(data, target, "x", weights="w", selection="cube", rng=1).estimate(
        *arguments, **options
    )


@pytest.mark.parametrize("corrected", [False, True])
def test_a_stratified_sample_matches_the_textbook(sample, corrected):
    h = sample.groupby("h").agg(
        n=("y", "size"), N=("N", "first"), mean=("y", "mean"), s2=("y", "var")
    )
    total = (h["N"] * h["mean"]).sum()
    se = np.sqrt((h["N"] ** 2 * (1 - corrected * h["n"] / h["N"]) * h["s2"] / h["n"]).sum())
    for statistic, divisor in (("total", 1), ("mean", 550)):
        row = estimate(
            sample, statistic, strata="h", fpc="N" if corrected else None, level=0.9
        ).iloc[0]
        low, high = stats.t.interval(0.9, 117, total, se)
        expected = np.array([total, se, se, low, high]) / divisor
        np.testing.assert_allclose(
            row[["estimate", "se", "naive_se", "low", "high"]].tolist(), expected
        )
        assert row["imputed_share"] == 0


def test_a_cluster_sample_matches_the_textbook(sample):
    data = sample[sample["h"] == 1].iloc[:-3].assign(N=60, w=5.0)  # the last cluster is smaller
    totals, sizes = data.groupby("psu")["y"].sum(), data.groupby("psu").size()
    row = estimate(data, "total", clusters="psu", fpc="N").iloc[0]
    assert row["estimate"] == pytest.approx(60 * totals.mean())
    assert row["se"] == pytest.approx(60 * np.sqrt(0.8 * totals.var() / 12))
    ratio = totals.sum() / sizes.sum()
    row = estimate(data, "mean", clusters="psu", fpc="N").iloc[0]
    assert row["estimate"] == pytest.approx(ratio)
    assert row["se"] == pytest.approx(
        np.sqrt(0.8 * (totals - ratio * sizes).var() / 12) / sizes.mean()
    )


def test_clusters_are_nested_in_strata(sample):
    totals = (sample["w"] * sample["y"]).groupby([sample["h"], sample["psu"]]).sum().groupby("h")
    row = estimate(sample, strata="h", clusters="psu").iloc[0]
    assert row["se"] == pytest.approx(np.sqrt((totals.size() * totals.var()).sum()))
    assert row["df"] == 27


def test_domains_and_shares_of_a_simple_random_sample(sample):
    data = sample.assign(w=5.0)
    by_domain = estimate(data, "total", by="g").set_index("domain")
    assert by_domain["se"]["a"] == pytest.approx(600 * (data["y"] * (data["g"] == "a")).sem())
    as_where = bk.impute(data, "y", "x", weights="w", where="g == 'a'").estimate()
    assert as_where["se"][0] == pytest.approx(by_domain["se"]["a"])
    shares, p = estimate(data, "mean", target="g").set_index("level"), (data["g"] == "b").mean()
    assert shares["estimate"]["b"] == pytest.approx(p)
    assert shares["se"]["b"] == pytest.approx(np.sqrt(p * (1 - p) / 119))


@pytest.fixture
def holed(sample):
    return sample.assign(y=sample["y"].mask(np.arange(120) % 3 == 0))


def test_the_naive_error_treats_imputed_values_as_observed(holed):
    result = bk.impute(holed, "y", "x", weights="w", rng=1)
    table = result.estimate("mean", strata="h", by="g")
    as_observed = estimate(result.data, "mean", strata="h", by="g")
    np.testing.assert_allclose(table[["estimate", "naive_se"]], as_observed[["estimate", "se"]])
    share = (holed["w"] * holed["y"].isna()).groupby(holed["g"]).sum() / holed.groupby("g")[
        "w"
    ].sum()
    np.testing.assert_allclose(table["imputed_share"], share)


def test_exported_values_give_the_same_error_in_other_software(holed):
    result = bk.impute(holed, "y", "x", weights="w", rng=1)
    z = result.linearised("mean", by="g")
    assert list(z) == ["z_y_a", "z_y_b"]
    totals = z.mul(holed["w"], axis=0).groupby([holed["h"], holed["psu"]]).sum().groupby("h")
    expected = np.sqrt(totals.var().mul(totals.size(), axis=0).sum())
    np.testing.assert_allclose(result.estimate("mean", "h", "psu", by="g")["se"], expected)


def test_a_donor_outside_the_domain_carries_its_residual_into_it(holed):
    holed["part"] = np.where(holed["y"].isna(), "recipients", "respondents")
    result = bk.impute(holed, "y", "x", weights="w", rng=1)
    z = result.linearised(by="part")
    carried = z["z_y_recipients"][holed["y"].notna()]
    assert set(carried.index[carried != 0]) == set(result.donors["donor"])
    np.testing.assert_allclose(z.sum(axis=1), result.linearised()["z_y"])


def test_predictions_leave_each_respondent_out():
    data, names = oracles.random_survey(0, 50, 2)
    problem = build_survey(data, bk.Step("y", names)).active[0].problem
    y, respondents = data["y"].to_numpy(), np.flatnonzero(data["y"].notna())
    found = predict(problem, (0, 1), respondents, np.arange(50), np.nan_to_num(y)[:, None], 1)[0]
    x, inverse = np.column_stack([np.ones(50), data[names]]), np.linalg.inv(data[names].cov())
    for i in range(50):
        others = respondents[respondents != i]
        fitted = x @ np.linalg.lstsq(x[others], y[others])[0]
        offsets = (x[others] - x[i])[:, 1:]
        near = others[np.argsort((offsets @ inverse * offsets).sum(axis=1))[:10]]
        assert found[i, 0] == pytest.approx(fitted[i] + (y - fitted)[near].mean())


@pytest.mark.parametrize("census", [False, True])
def test_the_standard_error_matches_the_spread_over_samples(census):
    rng, rows, n = np.random.default_rng(0), [], 250
    for seed in range(300):
        x, g = rng.normal(size=n), rng.random(n) < 0.4
        y = 5 + x + 0.4 * x**2 + rng.normal(size=n)
        data = pd.DataFrame({"x": x, "g": g, "N": n, "y": np.where(rng.random(n) < 0.4, np.nan, y)})
        table = bk.impute(data, "y", "x", rng=seed).estimate(
            "mean", fpc="N" if census else None, by="g"
        )
        error = table["estimate"][1] - (y[g].mean() if census else 5.4)
        rows.append((error**2, table["se"][1] ** 2, table["naive_se"][1] ** 2))
    actual, ours, naive = np.mean(rows, axis=0)
    assert ours / actual == pytest.approx(1, abs=0.25)  # three Monte Carlo errors
    assert naive < 0.87 * ours


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"psu": lambda d: d["psu"] * (d["h"] != 1)},
            {"clusters": "psu"},
            "stratum 1 has only one cluster",
        ),
        ({"N": 5}, {"fpc": "N"}, "below the sample size"),
        ({"N": lambda d: d["N"] + d["psu"]}, {"fpc": "N"}, "varies within a stratum"),
        ({"h": lambda d: d["h"].mask(d.index == 4)}, {}, r"'h' is missing in 1 row \(4\)"),
        ({}, {"level": 95}, "between 0 and 1"),
        ({}, {"statistic": "mode"}, "statistic cannot be"),
    ],
)
def test_a_design_that_cannot_be_used_is_explained(holed, change, options, message):
    with pytest.raises(bk.InputError, match=message):
        estimate(holed.assign(**change), strata="h", **options)


def test_a_correction_without_weights_is_refused(holed):
    with pytest.raises(bk.InputError, match="without weights"):
        bk.impute(holed, "y", "x").estimate(strata="h", fpc="N")


def test_estimates_warn_of_excluded_rows(holed):
    with pytest.warns(bk.IncompleteDataWarning, match="1 excluded row"):
        bk.impute(holed, "y", "x", exclude=[0]).estimate()


def test_estimates_warn_when_too_few_donors_show_no_spread():
    data = pd.DataFrame({"x": 1.0, "y": [5] + [None] * 9})
    with pytest.warns(bk.IncompleteDataWarning, match="fewer than 3 donors"):
        bk.impute(data, "y", "x").estimate()


def test_a_date_target_does_not_block_the_others(holed):
    holed["day"] = pd.Timestamp("2020-01-01")
    with pytest.warns(bk.IncompleteDataWarning, match="day cannot be estimated"):
        assert estimate(holed, target=["day", "y"])["target"].tolist() == ["y"]
    with pytest.raises(bk.InputError, match="day cannot be estimated"):
        estimate(holed, target="day")


def test_in_a_census_of_an_exactly_linear_target_the_error_is_the_rounding():
    data, names = oracles.random_survey(0, 200, 2)
    truth = data["x0"] + 2 * data["x1"]
    data = data.assign(y=truth.where(data["y"].notna()), N=200)
    draws = bk.calibrate(data, "y", names, k=20, rng=1).draw_many(10, rng=1)
    for row in (each.estimate(fpc="N").iloc[0] for each in draws):
        assert row["se"] == pytest.approx(abs(row["estimate"] - truth.sum()))
