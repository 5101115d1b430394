"""The check on informative weights, against DuMouchel and Duncan's regression written out."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import bknn_opt as bk
from bknn_opt._engine.informative import shift_by_weights
from bknn_opt._results.base import record_of

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
OPTIONS = {"weights": "w", "k": 10, "on_infeasible": "knn", "selection": "independent", "rng": 1}


def survey(distinct_weights=None, n=200):
    """The weights go with x, and the heavy rows respond less."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "size": rng.uniform(1, 5, n)})
    data["w"] = np.exp(0.4 * data["x"] + rng.uniform(0, 2, n))
    if distinct_weights:
        data["w"] = 1.0 + pd.qcut(data["w"], distinct_weights, labels=False)
    data["noise"] = 3 * rng.normal(size=n)
    data["lost"] = (data["w"] > data["w"].median()) & (np.arange(n) % 2 == 0)
    return data


def regression(data, y, pairs, size=1.0):
    """The shift of the weighted mean of y / size, over that mean's error and over its own."""
    known = ~data["lost"] & data["x"].notna()
    w = data["w"].clip(data["w"][known].min(), data["w"][known].max())
    terms = np.column_stack([1 / w, np.log(w), np.log(w) ** 2])
    if w[known].nunique() <= 20:
        terms = pd.get_dummies(w, drop_first=True, dtype=float).to_numpy()
    matched = np.column_stack([np.ones(len(data)), data["x"]])[known]
    y = (y / size)[known]
    both = np.column_stack([terms[known], y])
    both -= matched @ np.linalg.lstsq(matched, both)[0]
    fitting = np.linalg.pinv(both[:, :-1])
    hat = both[:, :-1] @ fitting
    errors = (both[:, -1] - hat @ both[:, -1]) / (1 - hat.diagonal())
    share = (data["w"] * size / (data["w"] * size).sum()).to_numpy()
    apart = share[pairs["recipient"]] @ (terms[pairs["donor"]] - terms[pairs["recipient"]])
    shift = abs(apart @ fitting @ both[:, -1])
    error = y.std(ddof=0) * np.linalg.norm(share)
    return shift / error, shift / np.linalg.norm(apart @ fitting * errors)


def run(data, y, auxiliaries="x", **options):
    result = bk.impute(data.assign(y=y.mask(data["lost"])), "y", auxiliaries, **OPTIONS | options)
    return shift_by_weights(record_of(result), 0), result.donors


@pytest.mark.parametrize("distinct_weights", [None, 3, 20])
def test_a_shift_is_beyond_chance_from_four_of_its_errors(distinct_weights):
    data = survey(distinct_weights)
    data.loc[(~data["lost"]).idxmax(), "x"] = np.nan
    pairs = run(data, data["noise"])[1]

    def y(effect):
        return 5 * data["x"].fillna(0) + effect * np.log(data["w"]) + data["noise"]

    limit = brentq(lambda effect: regression(data, y(effect), pairs)[1] - 4, 0, 50)
    for effect in (0.995 * limit, 1.005 * limit):
        shift = run(data, y(effect))[0]
        assert shift.size == pytest.approx(regression(data, y(effect), pairs)[0])
        assert shift.beyond_chance == (effect > limit)


def test_a_ratio_is_checked_with_the_weights_times_the_sizes():
    data = survey()
    y = data["size"] * (np.log(data["w"]) + data["noise"])
    shift, pairs = run(data, y, scale_by="size")
    assert shift.size == pytest.approx(regression(data, y, pairs, data["size"])[0])


def test_a_category_is_checked_at_its_worst_level():
    data = survey(3)
    y = pd.Series(np.where(data["w"] == 3, "a", np.where(data["noise"] > 0, "b", "c")))
    shift, pairs = run(data, y)
    sizes = [regression(data, (y == level) * 1.0, pairs)[0] for level in "abc"]
    assert shift.size == pytest.approx(max(sizes))


def test_the_units_of_the_auxiliaries_and_of_the_weights_do_not_matter():
    data = survey()
    y = np.log(data["w"]) + data["noise"]
    other = data.assign(x=data["x"] * 1e-9, w=data["w"] * 1e6)
    plain, rescaled = (run(each, y, ["x", "size"])[0] for each in (data, other))
    assert rescaled.size == pytest.approx(plain.size)


def test_weights_that_are_matched_on_show_no_shift():
    data = survey(3).assign(stratum=lambda table: table["w"].astype(str))
    y = data["w"] + data["noise"]
    assert run(data, y, ["x", "w"])[0] is None
    assert run(data, y, classes="w")[0] is None
    assert run(data, y, ["x", "stratum"])[0] == (0, False)
    assert run(data.assign(w=2), y)[0] is None


@pytest.mark.parametrize(("respondents", "checked"), [(46, False), (47, True)])
def test_it_takes_five_respondents_a_slope_one_a_class_and_twenty_more(respondents, checked):
    data = survey(n=respondents + 4)
    data = data.assign(lost=data.index < 4, c=data.index % 2)
    assert (run(data, data["noise"], ["x", "size"], classes="c")[0] is not None) == checked
