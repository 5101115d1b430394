"""The allowance for deduced values. An exact copy must get what the drawn column gets."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._estimation.slopes import traced

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")

N = 120
DESIGNS = [
    {},
    {"fpc": "census"},
    {"by": "g", "fpc": "N"},
    {"replicates": "rep*", "replicate_method": "jk1"},
]


def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    data = pd.DataFrame({"x": x, "w": rng.uniform(1, 5, N), "g": x + rng.normal(size=N) > 0})
    data = data.assign(census=N, N=400, k=rng.integers(1, 5, N) * rng.choice([-1.0, 1.0], N))
    for name in "ab":
        values = (500 + 80 * x + 60 * rng.normal(size=N)).round()
        data[name] = np.where(rng.random(N) < 0.3, np.nan, values)
    for group in range(6):
        data[f"rep{group}"] = data["w"] * (np.arange(N) % 6 != group) * 1.2
    return data


def complete(data, rules, targets, **options):
    steps = [bk.Step(name, ["x"], k=5, on_infeasible="knn", **options) for name in targets]
    return bk.complete(data, steps=steps, rules=rules, weights="w", guess=False, rng=1)


@pytest.fixture(scope="module", params=["mahalanobis", "predictive"])
def done(request):
    data = table().eval("copy = 3 * a\nback = 7 - 2 * copy\ndiff = a - b")
    rules = ["copy == 3 * a", "back == 7 - 2 * copy", "diff == a - b"]
    return complete(data, rules, ["a", "b", "copy", "back", "diff"], distance=request.param)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("statistic", ["total", "mean", "median"])
def test_a_multiple_has_that_multiple_of_the_error(done, statistic, design):
    drawn, copy = (done.estimate(statistic, columns=name, **design) for name in ("a", "copy"))
    assert (drawn["se"] > 0).all()
    for figure in ("estimate", "se", "low", "high", "naive_se"):
        assert copy[figure].tolist() == pytest.approx(3 * drawn[figure], rel=1e-6)
    assert copy["imputed_share"].tolist() == drawn["imputed_share"].tolist()


@pytest.mark.parametrize("design", DESIGNS)
def test_a_value_deduced_from_a_deduced_one_has_the_product_of_the_slopes(done, design):
    drawn, back = (done.estimate("mean", columns=name, **design) for name in ("a", "back"))
    assert back["se"].tolist() == pytest.approx(6 * drawn["se"], rel=1e-6)


@pytest.mark.parametrize("by", [None, "g"])
def test_a_difference_has_the_difference_of_the_linearised_values(done, by):
    a, b, diff = (done.linearised(columns=name, by=by).to_numpy() for name in ("a", "b", "diff"))
    assert diff == pytest.approx(a - b, abs=1e-4)


def test_a_ratio_to_its_own_source_has_no_error_even_in_a_census(done):
    found = done.estimate("ratio", columns="copy", over="a", fpc="census").iloc[0]
    assert (found["estimate"], found["se"]) == pytest.approx((3, 0), abs=1e-7)


def test_a_domain_that_was_deduced_from_drawn_values_is_pointed_out(done):
    with pytest.warns(bk.IncompleteDataWarning, match=f"in {table()['a'].isna().sum()} rows"):
        done.estimate("mean", columns="x", by="copy")


def test_slopes_of_any_sign_weigh_the_drawn_total_as_domains_do():
    data = table().eval("y = k * a")
    done = complete(data, ["y == k * a"], ["a", "y"])
    by_slope = done.linearised(columns="a", by="k").to_numpy()
    wanted = by_slope @ np.unique(data["k"])
    assert done.linearised(columns="y")["z_y"].tolist() == pytest.approx(wanted, abs=1e-3)


def test_a_value_deduced_from_observed_ones_counts_as_observed():
    data = table().assign(a=lambda rows: rows["a"].fillna(500), y=lambda rows: 2 * rows["a"])
    data.loc[::3, "y"] = np.nan
    found = complete(data, ["y == 2 * a"], ["y"]).estimate("total", fpc="census").iloc[0]
    assert (found["se"], found["imputed_share"]) == (0, 0)


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize("stored", ["date", "category"])
def test_a_source_may_be_a_date_or_a_numeric_category(stored, statistic):
    data = table().assign(a=lambda rows: rows["a"] // 20, start=pd.Timestamp(0))
    data["y"] = data["a"]
    plain = complete(data, ["y == a"], ["a", "y"])
    if stored == "date":
        data["a"] = data["start"] + pd.to_timedelta(data["a"], "D")
        other = complete(data, ["y == a - start"], ["a", "y"])
    else:
        other = complete(data.astype({"a": "category"}), ["y == a"], ["a", "y"])
    assert other.data["y"].equals(plain.data["y"])
    found = other.estimate(statistic, columns="y", fpc="N")["se"][0]
    assert found == pytest.approx(plain.estimate(statistic, columns="a", fpc="N")["se"][0])


def test_the_members_of_a_unit_share_the_error_of_its_one_draw():
    data = table().assign(home=np.arange(N)).loc[np.arange(N).repeat(2)].reset_index(drop=True)
    data["y"] = data["a"]
    steps = [bk.Step("a", ["x"], unit="home", k=5, on_infeasible="knn"), bk.Step("y", ["x"])]
    done = bk.complete(data, steps=steps, rules=["y == a"], weights="w", guess=False, rng=1)
    once, twice = (done.estimate("total", columns=name, clusters="home") for name in "ay")
    assert twice["se"][0] == pytest.approx(2 * once["se"][0])


def test_the_chain_rule_adds_up_the_paths_to_each_drawn_cell():
    def computed(column, rows, **slopes):
        slopes = {name: np.array(each, float) for name, each in slopes.items()}
        return SimpleNamespace(column=column, rows=np.array(rows), slopes=slopes)

    # Row 0 drew b. In row 2 the two paths from a cancel.
    steps = [
        computed("b", [1, 2], a=[2, 0.1]),
        computed("c", [0, 1, 2], a=[0, 1, -0.3], b=[5, 5, 3]),
    ]
    found = traced("c", np.arange(3), steps, {}, 3)
    assert {name: each.tolist() for name, each in found.items()} == {
        "a": [0, 11, 0],
        "b": [5, 0, 0],
    }


@pytest.mark.parametrize(("sign", "factor"), [("+", 1.8), ("-", 0.2)])
def test_sources_that_are_missing_together_err_together(sign, factor):
    """With a correlation of 0.8, a sum varies 1.8 times as much as its parts do together."""
    rng = np.random.default_rng(0)
    x, shared, *own = rng.normal(size=(4, 3000))
    a, b = (x + 2 * shared + each for each in own)
    data = pd.DataFrame({"a": a, "b": b}).eval(f"y = a {sign} b")
    data.loc[rng.random(len(x)) < 0.3] = np.nan
    steps = [
        bk.Step(name, sorted({"x", other}), distance="predictive")
        for name, other in ("ab", "ba", "yx")
    ]
    done = bk.complete(
        data.assign(x=x, N=len(x)), steps=steps, rules=[f"y == a {sign} b"], guess=False, rng=1
    )
    variances = [done.estimate("total", columns=name, fpc="N")["se"][0] ** 2 for name in "aby"]
    assert variances[2] / sum(variances[:2]) == pytest.approx(factor, rel=0.15)
