"""Quantiles, ratios, replicate weights and domains, after imputation."""

import re

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import linalg, stats

import bknn_opt as bk
from bknn_opt._estimation import donations, influence, prediction
from bknn_opt._estimation.request import STATISTICS

AUX = ["P85", "P75", "CS82"]
JK = {"replicates": "REPWT*", "replicate_method": "jk1"}
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")


@pytest.fixture
def jackknifed(mu):
    weights = (1 - pd.get_dummies(mu["CL"])).mul(mu["w"] * 50 / 49, axis=0)
    return mu.join(weights.add_prefix("REPWT"))


def imputed(data, **options):
    return bk.impute(data, "RMT85", AUX, weights="w", selection="cube", rng=1, **options)


def test_a_jackknife_gives_the_error_of_its_clusters(jackknifed):
    result = imputed(jackknifed)
    pd.testing.assert_frame_equal(result.estimate(**JK), result.estimate(clusters="CL"))
    with pytest.warns(bk.IncompleteDataWarning, match="has no interval"):
        table = result.estimate("mean", by="CL", **JK)
    assert table[["se", "low"]].isna().all(axis=None)


def test_quantiles_are_those_of_the_completed_file(mu):
    result, qs = imputed(mu), [0.1, 0.5, 0.9]
    table = result.estimate("quantile", q=qs)
    wanted = np.quantile(
        result.data["RMT85"].astype(float), qs, weights=mu["w"], method="inverted_cdf"
    )
    assert (table["q"].tolist(), table["estimate"].tolist()) == (qs, wanted.tolist())
    assert result.estimate("median").iloc[0].equals(table.iloc[1].rename(0))
    with pytest.warns(bk.IncompleteDataWarning, match="beyond the data"):
        assert result.estimate("quantile", q=0.001)["low"].isna().all()


def test_a_ratio_combines_the_linearised_values_of_two_totals(mu):
    mu["S82"] = mu["S82"].mask(mu.index % 5 == 0)
    done = bk.complete(mu, weights="w", id="LABEL", rng=1)
    z, totals = done.linearised(), done.estimate().set_index("target")["estimate"]
    (row,) = done.estimate("ratio", over="S82", columns="RMT85").itertuples()
    assert row.estimate == pytest.approx(totals["RMT85"] / totals["S82"])
    terms = mu["w"] * (z["z_RMT85"] - row.estimate * z["z_S82"]) / totals["S82"]
    assert row.se == pytest.approx(terms.std() * len(mu) ** 0.5)
    assert row.imputed_share == pytest.approx(np.average(done.imputed.any(axis=1), weights=mu["w"]))


def test_a_ratio_over_zero_is_empty(mu):
    with pytest.warns(bk.IncompleteDataWarning, match="totals zero in the domain 1"):
        table = imputed(mu.assign(x=mu["REG"] - 1)).estimate("ratio", over="x", by="REG")
    assert table["estimate"].isna().tolist() == [True] + [False] * 7


def test_the_interval_of_a_median_covers_where_the_naive_one_does_not():
    rng, n, found = np.random.default_rng(0), 250, []
    for seed in range(n):
        x = rng.normal(size=300)
        data = pd.DataFrame(
            {"x": x, "y": np.where(rng.random(300) < 0.5, x + 2 * rng.normal(size=300), np.nan)}
        )
        found.append(bk.impute(data, "y", "x", k=5, selection="cube", rng=seed).estimate("median"))
    table = pd.concat(found)
    assert ((table["low"] <= 0) & (table["high"] >= 0)).mean() == pytest.approx(0.95, abs=0.045)
    assert table["se"].mean() == pytest.approx(table["estimate"].std(), rel=0.15)
    assert table["naive_se"].mean() < 0.75 * table["estimate"].std()


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
@pytest.mark.parametrize("statistic", ["total", "mean", "median"])
def test_small_domains_are_worked_out_on_their_own_rows_alike(statistic, monkeypatch):
    data, names = oracles.random_survey(0, 3000)
    data = data.assign(g=data.index % 75, c=data.index % 150, s=data.index % 7, N=900)
    options = {"weights": "w", "classes": "c", "on_infeasible": "relax", "selection": "cube"}
    result = bk.impute(data, "y", names, rng=1, **options)
    monkeypatch.setattr(donations, "_MANY", 0)
    local = result.estimate(statistic, by="g", strata="s", fpc="N")
    monkeypatch.setattr(donations, "_MANY", 10**6)
    monkeypatch.setattr(influence, "_FEW_ROWS", 0)
    pd.testing.assert_frame_equal(local, result.estimate(statistic, by="g", strata="s", fpc="N"))


def test_the_shortcuts_of_large_files_change_the_errors_little(monkeypatch):
    data, names = oracles.random_survey(0, 25_000)
    data["g"] = data.index % 60
    errors = []
    for many in (10**6, 0):
        monkeypatch.setattr(prediction, "_MANY", many)
        monkeypatch.setattr(donations, "_MANY", many)
        result = bk.impute(data, "y", names, weights="w", rng=1)
        errors.append(
            [
                result.estimate(name, by=by)["se"].mean()
                for name in ("mean", "median")
                for by in (None, "g")
            ]
        )
    assert errors[0] != errors[1]
    assert errors[0] == pytest.approx(errors[1], rel=0.03)


def test_an_imputed_domain_is_allowed_with_its_share(mu):
    mu["side"] = (mu["REG"] > 4).astype(str).mask(mu.index < 3)
    done = bk.complete(mu, id="LABEL", ignore=["REG", "CL"], rng=1)
    with pytest.warns(bk.IncompleteDataWarning, match=r"'side' was imputed in 3 rows.* 1\.1%"):
        table = done.estimate(by="side", columns="RMT85")
    assert table["estimate"].tolist() == done.data.groupby("side")["RMT85"].sum().tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "quantile"}, "q is needed"),
        ({"statistic": "quantile", "q": 50}, "between 0 and 1"),
        ({"over": "P85"}, "over is only"),
        ({"replicates": "REPWT*"}, "replicate_method is needed"),
        (JK | {"replicates": "RW*"}, "no column matches"),
        (JK | {"replicate_method": "jkn"}, "replicate_scale is needed"),
        (JK | {"replicate_method": "fay"}, "Fay's coefficient"),
        (JK | {"replicate_scale": [1, 2]}, "1 or 50 numbers"),
        (JK | {"strata": "REG"}, "Give one design"),
        (JK | {"replicates": ["P85", "P75"]}, "times the weights"),
        (JK | {"replicates": ["w", "RMT85", "P85"]}, "'RMT85' is missing in 85 rows"),
    ],
)
def test_bad_requests_are_explained(jackknifed, options, message):
    with pytest.raises(bk.InputError, match=message):
        imputed(jackknifed).estimate(**options)


def test_the_command_writes_estimates_and_keeps_replicates_from_predicting(jackknifed, bknn):
    jackknifed.rename(columns=lambda name: name.replace("REPWT", "R_")).to_csv(
        "in.csv", index=False
    )
    flags = "--weights w --id LABEL --seed 1 --estimate mean,ratio,quantile --over P85 --q 0.25,0.5"
    design = ["--replicates", "r_*", "--replicate-method", "jk1", "--estimates", "e.xlsx"]
    bknn("complete", "in.csv", *flags.split(), *design)
    done = bk.complete(jackknifed, weights="w", id="LABEL", rng=1)
    assert not any("REPWT" in name for name in done.steps[0].auxiliaries)
    table = pd.read_excel("e.xlsx")
    assert table["statistic"].tolist() == ["mean", "ratio", "quantile", "quantile"]
    assert table["se"][1] == pytest.approx(done.estimate("ratio", over="P85", **JK)["se"][0])
    bknn(
        "impute",
        "in.csv",
        "--target",
        "RMT85",
        "--aux",
        "P85",
        "-o",
        "o.csv",
        *flags.split(),
        *design,
    )
    assert len(pd.read_excel("e.xlsx")) == 4


def test_many_rows_at_a_quantile_do_not_hide_the_values_below():
    # 48% lie below 100, so the median may well; 90% lie at or below it.
    y = np.concatenate([np.arange(96), np.full(84, 100), 101 + np.arange(20)])
    table = bk.impute(pd.DataFrame({"y": y, "x": 0}), "y", "x").estimate("median")
    half = stats.t.ppf(0.975, 199) * np.sqrt(0.9 * 0.1 / 199)
    wanted = np.quantile(y, [0.5 - half, 0.5, 0.5 + half], method="inverted_cdf")
    assert table.loc[0, ["low", "estimate", "high"]].tolist() == wanted.tolist()


def replicated(method, clusters, seed, r=80, mean_weight=100):
    """A sample whose clusters differ widely in size, with two clusters to a stratum."""
    rng = np.random.default_rng(seed)
    c = np.repeat(np.arange(clusters), np.ceil(3 * rng.lognormal(0, 1.2, clusters)).astype(int))
    w = mean_weight * rng.uniform(0.5, 1.5, len(c))
    out = c[:, None] == np.arange(clusters)
    signs = linalg.hadamard(128)[c // 2 + 1, :r] * (2 * (c % 2) - 1)[:, None]
    rows = linalg.hadamard(128)[:, :r]
    factors = {
        "jk1": lambda: ~out * clusters / (clusters - 1),
        "jkn": lambda: ~out * (1 + (c[:, None] // 2 == np.arange(clusters) // 2)),
        "brr": lambda: 1 + signs,
        "fay": lambda: 1 + 0.9 * signs,
        "sdr": lambda: 1 + 2**-1.5 * (rows[c + 1] - rows[c + 2]),
        "bootstrap": lambda: (
            rng.multinomial(clusters - 1, np.ones(clusters) / clusters, r).T[c]
            * (clusters / (clusters - 1))
        ),
    }[method]()
    weights = pd.DataFrame(factors * w[:, None]).add_prefix("REPWT")
    return weights.assign(w=w, c=c, x=0, y=rng.normal(size=len(c)))


def replicate_error(data, method, **options):
    design = {"replicates": "REPWT*", "replicate_method": method, "replicate_scale": 1}
    return bk.impute(data, "y", "x", weights="w", **options).estimate(**design)["se"][0]


METHODS = ["jk1", "jkn", "brr", "fay", "sdr", "bootstrap"]


@pytest.mark.parametrize("method", METHODS)
def test_true_replicate_weights_pass_however_uneven_the_clusters(method):
    for seed, clusters in enumerate([4, 4, 6, 10, 40]):
        data = replicated(method, clusters, seed, r=32)
        deviations = data["y"] @ data.filter(like="REPWT") - data["y"] @ data["w"]
        assert replicate_error(data, method) == pytest.approx(np.linalg.norm(deviations))


@pytest.mark.parametrize("sizes", [[10, 10, 10, 10], [85, 5, 5, 5]])
def test_a_bootstrap_may_draw_one_cluster_every_time(sizes):
    c = np.repeat(np.arange(4), sizes)
    counts = np.vstack([np.tile(1 - np.eye(4), (8, 1)), 3 * np.eye(4)[:1]])
    data = pd.DataFrame(counts.T[c] * 4 / 3).add_prefix("REPWT").assign(w=1, x=0, y=c + 2)
    totals = np.bincount(c, c + 2)
    wanted = np.linalg.norm(counts @ totals * 4 / 3 - totals.sum())
    assert replicate_error(data, "bootstrap") == pytest.approx(wanted)


@pytest.mark.filterwarnings("ignore::bknn_opt.IncompleteDataWarning")
def test_a_replicate_may_leave_out_all_the_rows_in_scope():
    data = replicated("brr", 40, 0).query("c != 1")
    inside = data.query("c in [2, 4]")
    assert (inside.filter(like="REPWT").sum() == 0).any()
    error = replicate_error(data, "brr", where="c in [2, 4]")
    assert error == pytest.approx(replicate_error(inside, "brr"))


@pytest.mark.parametrize("method", METHODS)
def test_every_column_that_is_no_replicate_weight_is_named(method):
    data = replicated(method, 120, 0, r=32)
    strays = {
        "REPWT_one": 1,
        "REPWT_zero": 0,
        "REPWT_flag": data.index % 2,
        "REPWT_factor": data["REPWT5"] / data["w"],
        "REPWT_cents": data["REPWT5"] * 100,
        "REPWT_id": 10_000 + data.index,
        "REPWT_gap": data["REPWT5"].mask(data.index == 3),
        "REPWT_text": "yes",
    }
    with pytest.raises(bk.InputError) as caught:
        replicate_error(data.assign(**strays), method)
    assert set(re.findall(r"REPWT\w+", str(caught.value))) == set(strays)


def test_a_flag_is_named_among_weights_that_average_one():
    with pytest.raises(bk.InputError, match="'REPWT' has one value"):
        replicate_error(replicated("sdr", 40, 0, mean_weight=1).assign(REPWT=1), "sdr")


def test_the_command_names_every_statistic_where_one_is_needed(bknn):
    message = bknn("complete", "in.csv", "--strata", "REG", status=2).stderr
    assert "--strata need --estimate" in message
    assert all(name in message for name in STATISTICS)
