"""Degrees of freedom, bounded intervals, and the warnings that come with estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk

ERRORS = ["se", "low", "high", "df"]


def imputed(data, target="y", **options):
    return bk.impute(data, target, "x", selection="cube", rng=1, **options)


@pytest.fixture
def clustered():
    """40 clusters of 5 rows; the regions lie in 1, 2, 4 and 33 of them."""
    rng, psu = np.random.default_rng(0), np.arange(200) // 5
    data = pd.DataFrame({"psu": psu, "x": rng.normal(size=200), "w": rng.uniform(1, 4, 200)})
    data["region"] = np.repeat(["one", "two", "four", "rest"], [1, 2, 4, 33])[psu]
    return data.assign(y=10 + data["x"] + rng.normal(size=40)[psu] + rng.normal(size=200))


@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_a_domain_has_the_degrees_of_freedom_of_its_own_clusters(clustered, statistic):
    result = imputed(clustered.assign(y=clustered["y"].mask(clustered.index % 4 == 0)))
    message = r"'y' has no interval where region is one: 5 rows \(0, 1, 2, 3, 4\).*larger domain"
    with pytest.warns(bk.IncompleteDataWarning, match=message):
        table = result.estimate(statistic, clusters="psu", by="region").set_index("domain")
    assert table["df"].to_dict() == {"one": 0, "two": 1, "four": 3, "rest": 32}
    assert table.loc["one", ["low", "high"]].isna().all()
    assert table.drop("one")[ERRORS].notna().all(axis=None)
    assert np.isnan(table["se"]["one"]) == (statistic == "mean")


def test_only_the_strata_that_a_domain_touches_are_subtracted(clustered):
    data = clustered.assign(h=clustered["psu"] // 5, g=clustered["psu"].isin([0, 1, 2, 5, 6]))
    assert imputed(data).estimate("mean", "h", "psu", by="g")["df"].tolist() == [35 - 8, 5 - 2]
    with pytest.warns(bk.IncompleteDataWarning, match="no interval"):
        table = imputed(data.assign(g=data["psu"].isin([0, 5]))).estimate(
            "mean", "h", "psu", by="g"
        )
    assert table["df"][1] == 0


def test_a_where_scope_is_a_domain_too(clustered):
    row = imputed(clustered, where="region == 'four'").estimate("mean", clusters="psu").iloc[0]
    data = clustered.assign(g=clustered["region"] == "four")
    expected = imputed(data).estimate("mean", clusters="psu", by="g").iloc[1]
    assert row[ERRORS].tolist() == pytest.approx(expected[ERRORS].tolist())
    assert row["df"] == 3


@pytest.mark.parametrize(("statistic", "value"), [("mean", 7.0), ("total", 0.0)])
def test_one_row_is_not_shown_as_certain(clustered, statistic, value):
    data = clustered.assign(g=clustered.index == 9)
    data.loc[9, "y"] = value
    with pytest.warns(bk.IncompleteDataWarning, match=r"1 row \(9\)"):
        row = imputed(data, weights="w").estimate(statistic, by="g").iloc[1]
    assert row["estimate"] == pytest.approx(value)
    assert row[["se", "naive_se", "low", "high"]].isna().all()


def test_few_clusters_keep_the_textbook_error_and_take_the_jackknifes_interval(clustered):
    data = clustered.assign(g=clustered["region"] == "four")
    row = imputed(data, weights="w").estimate("mean", clusters="psu", by="g").iloc[1]
    part = data[data["g"]]
    mean = np.average(part["y"], weights=part["w"])
    totals = (part["w"] * (part["y"] - mean)).groupby(part["psu"]).sum() / part["w"].sum()
    assert row["se"] == pytest.approx(np.sqrt(40 / 39 * (totals**2).sum()))
    without = [part[part["psu"] != psu] for psu in part["psu"].unique()]
    moves = np.zeros(40)
    moves[:4] = [np.average(each["y"], weights=each["w"]) - mean for each in without]
    expected = stats.t.interval(0.95, 3, mean, np.sqrt(40 * moves.var(ddof=1)))
    assert (row["low"], row["high"]) == pytest.approx(expected)


def test_a_domain_that_is_a_stratum_has_the_interval_of_that_stratum_alone(clustered):
    data = clustered[clustered["region"] != "one"]
    table = imputed(data).estimate("mean", "region", "psu", by="region").set_index("domain")
    alone = imputed(data[data["region"] == "four"]).estimate("mean", clusters="psu").iloc[0]
    assert table.loc["four", ERRORS].tolist() == pytest.approx(alone[ERRORS].tolist())


@pytest.mark.parametrize("missing", [0, 0.35])
@pytest.mark.parametrize("sizes", [(10, 11), (2, 21)])
def test_domains_in_two_and_four_clusters_are_covered(sizes, missing):
    rng, tables = np.random.default_rng(0), []
    region = np.repeat(np.arange(14), [2] * 8 + [4] * 6)
    for seed in range(250):
        psu = np.repeat(np.arange(40), rng.integers(*sizes, 40))
        x = rng.normal(size=len(psu))
        y = x + rng.normal(size=40)[psu] + rng.normal(size=len(psu))
        y[rng.random(len(y)) < missing] = np.nan
        data = pd.DataFrame({"psu": psu, "x": x, "y": y, "g": region[psu]})
        result = bk.impute(data, "y", "x", k=20, selection="cube", rng=seed)
        tables.append(result.estimate("mean", clusters="psu", by="g"))
    table = pd.concat(tables)
    coverage = ((table["low"] < 0) & (table["high"] > 0)).groupby(table["df"]).mean()
    assert coverage.index.tolist() == [1, 3]
    assert (coverage >= 0.93).all()


def events(count, n=200):
    return pd.DataFrame({"x": np.arange(n) % 7, "y": np.arange(n) < count, "w": 5.0})


def clopper_pearson(p, n):
    return stats.beta.ppf([0.025, 0.975], [n * p, n * p + 1], [n - n * p + 1, n - n * p])


@pytest.mark.parametrize("dtype", [bool, "boolean", int, float, str, "category"])
def test_a_rare_share_has_korn_and_graubards_interval(dtype):
    result = imputed(events(2).astype({"y": dtype}), weights="w")
    share, count = result.estimate("mean"), result.estimate("total")
    # The variance is p(1 - p)/199, and the degrees of freedom are those of a simple sample.
    expected = clopper_pearson(0.01, 199)
    np.testing.assert_allclose(share[["low", "high"]].iloc[-1], expected)
    np.testing.assert_allclose(count[["low", "high"]].iloc[-1], 1000 * expected)
    if len(share) == 2:
        np.testing.assert_allclose(share[["high", "low"]].iloc[0], 1 - expected)


def test_a_shares_interval_allows_for_clusters_and_their_number(clustered):
    data = clustered.assign(y=clustered["y"] > 12)
    row = imputed(data, weights="w").estimate("mean", clusters="psu").iloc[0]
    p, discount = row["estimate"], (stats.t.ppf(0.975, 199) / stats.t.ppf(0.975, 39)) ** 2
    expected = clopper_pearson(p, p * (1 - p) / row["se"] ** 2 * discount)
    assert [row["low"], row["high"]] == pytest.approx(expected)


@pytest.mark.parametrize("count", [0, 200])
def test_a_share_of_none_or_all_is_not_certain(count):
    data = events(count).assign(w=0.1)
    row = imputed(data, weights="w").estimate("mean").iloc[0]
    assert (row["low"], row["high"]) == pytest.approx(stats.binomtest(count, 200).proportion_ci())
    data["y"] = data["y"].astype(float).mask(data.index >= 100)
    row = imputed(data, weights="w").estimate("mean").iloc[0]
    assert 1 - 0.025 ** (1 / 100) <= row["high"] - row["low"] < 0.1  # only 100 answered


def test_a_count_in_a_domain_of_unknown_size_has_a_floor_and_no_ceiling():
    data = events(2).assign(g=lambda d: d.index < 20)
    none, rare = imputed(data, weights="w").estimate("total", by="g").itertuples()
    assert none.low == 0 < none.high
    assert 0 < rare.low < 10 < 10 + 2 * rare.se < rare.high
    every = imputed(data.assign(y=data["g"]), weights="w").estimate("total", by="g").iloc[1]
    exact = 1000 * np.array(stats.binomtest(20, 200).proportion_ci())
    np.testing.assert_allclose([every["low"], every["high"]], exact, rtol=0.07)


@pytest.mark.parametrize("statistic", ["total", "mean"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_census_has_one_interval_however_it_is_described(clustered, statistic, binary):
    y = (clustered["y"] > 11).astype(float) if binary else clustered["y"]
    data = clustered.assign(y=y.mask(y.index % 4 == 0), row=y.index, one=1, five=5, N=200)
    result = imputed(data)
    expected = result.estimate(statistic, fpc="N", by="region")
    assert expected["df"].tolist() == [19, 4, 164, 9]
    for design in (("row", None, "one"), ("psu", None, "five"), ("psu", "psu", "one")):
        pd.testing.assert_frame_equal(result.estimate(statistic, *design, by="region"), expected)


def test_a_census_with_nothing_missing_is_exact():
    data = events(2).assign(N=200, g=lambda d: d.index == 0)
    table = imputed(data).estimate("mean", fpc="N", by="g")
    assert table["se"].tolist() == [0, 0]
    assert table["low"].tolist() == table["high"].tolist() == [1 / 199, 1]


def test_rows_taken_with_certainty_lend_degrees_of_freedom_only_to_their_own_variance(clustered):
    sampled = clustered.index < 3
    data = clustered.assign(h=sampled, N=np.where(sampled, 300, 197), w=np.where(sampled, 100, 1))
    assert imputed(data, weights="w").estimate(strata="h", fpc="N")["df"][0] == 2
    data = data.assign(N=np.where(sampled, 4, 197), w=np.where(sampled, 4 / 3, 1))
    result = imputed(data.assign(y=data["y"].mask(data.index % 4 == 3)), weights="w")
    row = result.estimate(strata="h", fpc="N").iloc[0]
    # The sampled stratum's part is at least its design variance, and is small beside the rest.
    part = 4 * result.linearised()["z_y"][:3].var() / 3 / row["se"] ** 2
    assert 50 < row["df"] <= 1 + 1 / (part**2 / 2 + (1 - part) ** 2 / 196)


def test_donors_are_counted_for_each_target():
    data = pd.DataFrame({"x": 1.0, "a": np.arange(40.0), "b": np.nan})
    data.loc[39, ["a", "b"]] = np.nan, 5.0  # so every row can give something
    with pytest.warns(bk.PlausibilityWarning, match="One donor"):
        result = imputed(data, ["a", "b"])
    with pytest.warns(bk.IncompleteDataWarning) as caught:
        result.estimate()
    (message,) = [str(each.message) for each in caught]
    assert "fewer than 3 donors of 'b' for 39 rows (0, 1," in message


def test_estimates_warn_of_the_bias_left_in_unbalanced_classes_only():
    x = np.tile(np.arange(30.0), 2)
    data = pd.DataFrame({"x": x, "c": np.repeat(["bad", "good"], 30), "a": x, "b": x, "whole": x})
    data.loc[[28, 29, 45], "a"] = np.nan
    data.loc[[10, 40], "b"] = np.nan
    for fallback in ("relax", "knn"):
        with pytest.warns(bk.ImbalanceWarning):
            result = imputed(data, ["a", "b", "whole"], classes="c", k=4, on_infeasible=fallback)
        for method in (result.estimate, result.linearised):
            with pytest.warns(bk.ImbalanceWarning, match="ignore the remaining bias") as caught:
                method()
            (message,) = [str(each.message) for each in caught]
            assert "'a' was imputed without balance for 2 rows (28, 29) in class bad." in message


@pytest.mark.parametrize("statistic", ["total", "mean"])
@pytest.mark.parametrize("text", [False, True])
def test_skipped_cells_are_outside_their_targets_domain(clustered, statistic, text):
    skipped = (clustered.index % 3 == 0) | clustered["region"].isin(["one", "two"])
    y = clustered["y"].gt(10).map({True: "high", False: "low"}) if text else clustered["y"]
    data = clustered.assign(y=y.mask(skipped), y_skipped=skipped, other=clustered["y"])
    data["region"] = data["region"].replace("one", "two")
    marked = data.copy()
    marked.attrs["skipped"] = {"y": "y_skipped"}
    design = {"statistic": statistic, "clusters": "psu", "by": "region"}
    found = imputed(marked, ["y", "other"], weights="w").estimate(**design)
    parts = imputed(data, weights="w", where="not y_skipped"), imputed(data, "other", weights="w")
    expected = pd.concat([part.estimate(**design) for part in parts], ignore_index=True)
    columns = ["target", "domain", "estimate", "naive_se", *ERRORS]
    pd.testing.assert_frame_equal(found[columns], expected[columns])


def test_a_count_of_unknown_size_has_poissons_limits_at_its_effective_count(clustered):
    data = clustered.assign(y=clustered["y"] > 11)
    row = imputed(data, weights="w").estimate("total", clusters="psu").iloc[0]
    discount = (stats.t.ppf(0.975, 199) / stats.t.ppf(0.975, 39)) ** 2
    count = (row["estimate"] / row["se"]) ** 2 * discount
    limits = stats.chi2.ppf([0.025, 0.975], [2 * count, 2 * count + 2]) / 2
    assert [row["low"], row["high"]] == pytest.approx(limits * row["estimate"] / count)


def test_the_largest_value_as_a_quantile_has_the_binomial_interval():
    data = pd.DataFrame({"x": np.arange(100) % 7, "y": np.arange(1.0, 101).clip(max=86)})
    row = imputed(data).estimate("quantile", q=0.9).iloc[0]
    half = stats.t.ppf(0.975, 99) * np.sqrt(0.9 * 0.1 / 100)
    assert row[["estimate", "low", "high"]].tolist() == [86, np.ceil(100 * (0.9 - half)), 86]
