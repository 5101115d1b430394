"""Weights that predict, weights that nobody named, and replicate weights."""

import json

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")


def farms(seed, n=800):
    """Sampled by area, which the crop is proportional to."""
    rng = np.random.default_rng(seed)
    area = rng.lognormal(3, 0.7, n)
    truth = pd.DataFrame({"area": area, "rain": rng.normal(size=n), "w": 2000 / area})
    truth["crop"] = area**1.2 * rng.gamma(25, 0.04, n)
    return truth, truth.assign(crop=truth["crop"].mask(rng.random(n) < 0.35))


def mean(data):
    return np.average(data["crop"], weights=data["w"])


def test_complete_predicts_from_the_weights():
    truth, data = farms(0)
    done = bk.complete(data.drop(columns="area"), weights="w", rng=1)
    assert mean(done.data) == pytest.approx(mean(truth), rel=0.025)
    assert "w" in done.steps[0].auxiliaries
    assert "w" not in bk.complete(data.assign(w=3), weights="w", rng=1).steps[0].auxiliaries


def test_a_size_is_linear_in_the_inverse_of_the_weight():
    truth, data = farms(1)
    data["crop"] = truth["area"].where(data["crop"].notna())
    plan = bk.impute(data, "crop", "w", weights="w", distance="predictive", rng=1)
    wanted = (truth["area"] * truth["w"])[data["crop"].isna()].sum()
    assert plan.balance["wanted"][0] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
def test_impute_warns_of_the_bias_that_the_weights_show(distance):
    truth, data = farms(2)
    data = data.drop(columns="area")
    with pytest.warns(bk.PlausibilityWarning, match="weights w predict crop.*Add w to the aux"):
        result = bk.impute(data, "crop", "rain", weights="w", k=10, distance=distance, rng=1)
    d = truth["w"]
    se = data["crop"].std() * np.sqrt((d**2).sum()) / d.sum()
    (figure,) = result.checks.query("check == 'weights'")["value"]
    assert figure == pytest.approx((mean(result.data) - mean(truth)) / se, rel=0.25)
    assert "failed" in result.summary()


def test_impute_warns_of_strata_whose_means_do_not_follow_their_weights():
    rng = np.random.default_rng(0)
    stratum, rain = rng.integers(0, 4, 1200), rng.normal(size=1200)
    crop = rain + np.take([2, -2, 2, -2], stratum) + rng.normal(size=1200)
    data = pd.DataFrame({"rain": rain, "w": np.take([8, 4, 2, 1], stratum)})
    data["crop"] = pd.Series(crop).mask(rng.random(1200) < 0.35)
    with pytest.warns(bk.PlausibilityWarning, match="weights w predict crop"):
        bk.impute(data, "crop", "rain", weights="w", k=10, rng=1)


def test_repeated_weighings_are_no_replicates():
    data = farms(9, 300)[1].rename(columns={"w": "weight"})
    names = [f"weight{visit}" for visit in range(5)]
    data[names] = data[["weight"]].to_numpy() * np.random.default_rng(0).normal(1, 0.02, (300, 5))
    with pytest.warns(bk.PlausibilityWarning, match="unweighted"):
        assert set(names) < set(bk.complete(data, rng=1).steps[0].auxiliaries)


@pytest.mark.parametrize("case", ["size is matched", "ratio", "random weights", "classes"])
def test_weights_that_add_nothing_pass(case):
    for seed in range(15):
        truth, data = farms(seed)
        options = {"auxiliaries": ["area", "rain"]}
        if case == "ratio":
            data["crop"] = data["crop"] / truth["area"] ** 0.2
            options = {"auxiliaries": "rain", "scale_by": "area"}
        if case == "random weights":
            data["w"] = np.random.default_rng(seed).permutation(data.pop("area"))
            options = {"auxiliaries": "rain"}
        if case == "classes":
            data["band"] = pd.qcut(data["area"], 4, labels=False)
            data["w"] = data.groupby("band")["w"].transform("mean")
            options = {"auxiliaries": "rain", "classes": "band"}
        result = bk.impute(data, "crop", weights="w", k=10, on_infeasible="relax", rng=1, **options)
        assert result.checks.query("check == 'weights'")["passed"].tolist() == [True]


@pytest.mark.parametrize(
    "name", ["weight", "Final Weight", "hh_wgt", "PERWT", "WTMEC2YR", "pweight"]
)
def test_weights_that_were_not_named_are_pointed_out(name):
    data = farms(3, 200)[1].rename(columns={"w": name})
    with pytest.warns(bk.PlausibilityWarning, match=f"unweighted.*--weights '?{name}"):
        bk.complete(data, rng=1)
    with pytest.warns(bk.PlausibilityWarning, match="unweighted"):
        bk.impute(data, "crop", "area", on_infeasible="relax", rng=1)
    assert not bk.complete(data, ignore=name, rng=1).warnings
    assert not bk.complete(data, weights=name, rng=1).warnings


def test_the_command_points_out_weights_that_it_did_not_read(bknn):
    farms(4, 200)[1].rename(columns={"w": "wgt"}).to_csv("in.csv", index=False)
    command = ["impute", "in.csv", "--target", "crop", "--aux", "area", "-o", "out.csv"]
    command += ["--on-infeasible", "relax"]
    assert "--weights wgt" in bknn(*command).stdout
    assert "--weights wgt" in json.loads(bknn(*command, "--json").stdout)["warnings"][-1]["message"]
    assert "unweighted" not in bknn(*command, "--weights", "wgt").stdout


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.rename(columns={"w": "weight", "rain": "height"}),
        lambda data: data.rename(columns={"w": "birthweight"}),
        lambda data: data.assign(weight=data["rain"]),
        lambda data: data.assign(weight=1),
        lambda data: data.assign(weight=data["w"].mask(data.index == 0)),
    ],
    ids=["a body's", "a baby's", "negative", "constant", "with a gap"],
)
def test_what_cannot_be_a_design_weight_is_not_pointed_out(change):
    assert not bk.complete(change(farms(5, 200)[1]), rng=1).warnings


FACTORS = {
    "successive differences": lambda rng, n: rng.choice([0.29, 1, 1, 1.71], (n, 20)),
    "half samples": lambda rng, n: 2.0 * rng.integers(0, 2, (n, 8)),
    "bootstrap": lambda rng, n: rng.poisson(1, (n, 30)) * 1.0,
    "jackknife": lambda rng, n: (rng.integers(0, 10, (n, 1)) != np.arange(10)) * 10 / 9,
}


@pytest.mark.parametrize("stem", ["q{}", "PWX{}_new"])
@pytest.mark.parametrize("method", FACTORS)
def test_replicate_weights_are_known_by_their_values(method, stem):
    data = farms(6, 300)[1]
    factors = FACTORS[method](np.random.default_rng(0), len(data))
    names = [stem.format(number + 1) for number in range(factors.shape[1])]
    data[names] = data[["w"]].to_numpy() * factors
    done = bk.complete(data, weights="w", rng=1)
    assert done.steps[0].auxiliaries == ("area", "rain", "w")
    assert set(done.columns.set_index("column")["note"][names]) == {"looks like a replicate weight"}


def test_replicates_show_which_column_is_the_weight():
    data = farms(7, 300)[1].rename(columns={"w": "factor"})
    names = [f"SW{number}" for number in range(20)]
    data[names] = data[["factor"]].to_numpy() * np.random.default_rng(0).choice(
        [0.5, 1.5], (300, 20)
    )
    with pytest.warns(bk.PlausibilityWarning, match="give --weights factor"):
        assert bk.complete(data, rng=1).steps[0].auxiliaries == ("area", "rain", "factor")


def test_answers_from_0_to_2_are_no_replicates_of_a_weight_near_1():
    data = farms(10, 300)[1]
    rng = np.random.default_rng(0)
    data["w"] = rng.uniform(0.7, 1.3, 300)
    data[names := ["q1", "q2", "q3", "q4"]] = rng.integers(0, 3, (300, 4))
    assert set(names) < set(bk.complete(data, weights="w", rng=1).steps[0].auxiliaries)


def test_a_numbered_family_of_answers_still_predicts():
    data = farms(8, 300)[1]
    rng = np.random.default_rng(0)
    data["w"] = rng.uniform(2.9, 3.1, 300)
    names = [f"q{number}" for number in range(8)]
    data[names] = (3 + rng.normal(size=(300, 1)) + rng.normal(size=(300, 8))).round().clip(1, 5)
    assert set(names) < set(bk.complete(data, weights="w", rng=1).steps[0].auxiliaries)


@pytest.mark.parametrize("name", ["weight_loss", "wtp", "pwr", "weighted score", "net_wt_sold"])
def test_a_name_that_only_contains_a_word_for_weight_is_not_pointed_out(name):
    assert not bk.complete(farms(5, 200)[1].rename(columns={"w": name}), rng=1).warnings
