"""What a rounding study advises, from tables that are written by hand or at random."""

import numpy as np
import pandas as pd
import pytest
from tiny import line

import bknn_opt as bk
from bknn_opt.study._rounding_advice import advise

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
METHODS = ["independent", "cube, drop", "cube, LP", "lottery", "auto", "exact"]


def setting(k="auto", class_size=np.nan, lottery=100.0, auto=500.0, relaxed=0, scale=1, **exact):
    """Beside a cube whose variance is 100. The other keywords are about exact selection."""
    rows = pd.DataFrame({"method": METHODS, "variance": [900, 200, 100, lottery, auto, 500.0]})
    rows = rows.assign(target="y", k=k, class_size=class_size, relaxed=relaxed, draws=10)
    rows = rows.assign(variance_se=0.0, bias=0.0, bias_se=0.0, changed=1, imbalance=0.5)
    rows["computed"] = False
    rows["expected"] = 1000 if k == "auto" else 1000 + k
    rows["tolerance"] = [*[np.nan] * 5, 0.01]
    rows["flags"] = rows["method"] + f" at {k}"
    for name, value in exact.items():
        rows.loc[5, name] = value
    rows["variance"] *= scale
    return rows


@pytest.mark.parametrize(
    ("figures", "method"),
    [
        ({"lottery": 100}, "cube, LP"),
        ({"lottery": 99}, "lottery"),
        ({"lottery": np.nan}, "cube, LP"),
        ({"lottery": 90, "auto": 91}, "lottery"),
        ({"lottery": 90, "auto": 89}, "auto"),
        ({"lottery": 110, "variance": 49}, "exact"),
        ({"lottery": 110, "variance": 51}, "cube, LP"),
        ({"lottery": 60, "variance": 29}, "exact"),
        ({"lottery": 60, "variance": 31}, "lottery"),
        ({"auto": 20, "variance": 21}, "auto"),
        ({"variance": 1, "draws": 9}, "cube, LP"),
        ({"variance": 31, "variance_se": 9}, "exact"),
        ({"variance": 31, "variance_se": 10}, "cube, LP"),
        ({"variance": 13, "bias": -2, "bias_se": 2}, "exact"),
        ({"variance": 15, "bias": -2, "bias_se": 2}, "cube, LP"),
    ],
    ids=str,
)
def test_the_least_error_is_advised_but_exact_selection_must_gain_beyond_its_errors(
    figures, method
):
    (row,) = advise([setting(**figures)])
    assert (row["method"], row["flags"], row["best"]) == (method, f"{method} at auto", True)


@pytest.mark.parametrize(
    ("other", "use_k", "words"),
    [
        ({"scale": 3}, "auto", "The best method at this k measures worse, with 300. Keep the k"),
        ({"scale": 0.81}, "auto", "is not clearly better, with 81"),
        ({"scale": 0.79}, 10, "This k also moves the expected total by 10"),
        ({"scale": 0.1, "relaxed": 1}, "auto", "more classes cannot be balanced"),
        ({"scale": 0.1, "class_size": 5}, "auto", "split at random"),
        ({"scale": np.nan}, "auto", "not measured"),
    ],
)
def test_another_setting_is_advised_only_if_it_clearly_beats_the_users_own(other, use_k, words):
    first, own = advise([setting(10, **other), setting()])
    assert (first["k"], first["use_k"], first["flags"]) == (10, use_k, f"cube, LP at {use_k}")
    assert words in first["reason"]
    assert (first["best"], own["best"]) == (use_k == 10, use_k == "auto")
    assert own["use_k"] == "auto"


@pytest.mark.parametrize(("computed", "use_k"), [(False, "auto"), (True, 10)])
def test_another_k_is_not_advised_on_fewer_than_ten_simulated_draws(computed, use_k):
    other = setting(10, scale=0.1).assign(draws=9, computed=computed)
    assert advise([other, setting()])[0]["use_k"] == use_k


def test_no_advice_measures_worse_than_an_unbiased_method_or_the_default_at_the_users_own_k():
    rng = np.random.default_rng(0)
    seen = set()
    for _ in range(40):
        settings = [setting(k) for k in (2, 10, "auto")]
        for rows in settings:
            rows["variance"] = rng.lognormal(size=6)
            rows["variance_se"] = rows["variance"] * rng.uniform(0, 0.1, 6)
            rows.loc[4:, "bias"] = rng.normal(0, 0.3, 2)
        table = pd.concat(settings).set_index("flags")
        errors = table["variance"] + table["bias"] ** 2
        advice = pd.DataFrame(advise(settings))
        assert errors[advice["flags"]].max() <= errors.iloc[12:17].min()
        (best,) = advice["flags"][advice["best"]]
        assert errors[best] == errors[advice["flags"]].min()
        seen |= set(advice["method"]) | set(advice["use_k"])
    assert seen == {*METHODS, 2, 10, "auto"}


def test_the_advice_quotes_its_figures():
    def reason(rows):
        return advise([rows])[0]["reason"]

    category = setting(scale=np.nan).assign(imbalance=[1, 1, 0.4, 0.1, 0.2, 0])
    assert reason(category) == (
        "Use the lottery: there is no bias, and the mean imbalance is 0.1, against 0.4 by the cube."
    )
    assert reason(setting(lottery=111, scale=12.34)) == (
        "Use the cube: there is no bias, and the total's variance is 1,230, against 1,370 by the "
        "lottery."
    )
    assert "about 20, against 90 without bias" in reason(setting(lottery=90, variance=20))
    assert "80, against 100 by the cube. Where it changes donors" in reason(setting(auto=80))
    for error, unclear in ((3.6, True), (3.5, False)):
        found = reason(setting(lottery=90).assign(variance_se=error))
        assert ("a difference within Monte Carlo error" in found) == unclear
    assert reason(setting(lottery=1).assign(draws=2)).endswith("though from few draws.")


def test_a_category_keeps_the_automatic_k_even_if_another_balances_better():
    own = setting(scale=np.nan)
    wider = setting(k=10, scale=np.nan).assign(imbalance=0.001)
    assert [each["use_k"] for each in advise([wider, own])] == ["auto", "auto"]


@pytest.mark.parametrize(
    ("asked", "settings"),
    [
        ({}, [(10, 0), ("auto", 0)]),
        ({"k": ["auto", 3, 3]}, [("auto", 0), (3, 0)]),
        ({"k": 3, "class_sizes": 1}, [(3, 1), ("auto", 1), ("auto", 0)]),
    ],
)
def test_the_users_own_setting_is_added_after_those_asked_for(asked, settings):
    options = {"draws": 2, "tolerances": [], "time_limit": None, "rng": 1}
    study = bk.study.rounding(line([0, 1, 3, 4], [2, 2]), "y", "x", **options, **asked)
    for table in (study.table, study.recommendations):
        found = table[["k", "class_size"]].fillna({"class_size": 0}).drop_duplicates()
        assert list(found.itertuples(index=False, name=None)) == settings


def test_a_setting_that_was_not_asked_for_is_relaxed_and_does_not_stop_the_study():
    options = {"draws": 2, "tolerances": [], "on_infeasible": "raise", "max_k": 2, "rng": 1}
    data = line([0, 1, 9], [2])
    study = bk.study.rounding(data, "y", "x", k=3, **options)
    assert study.table.groupby("k", sort=False)["relaxed"].max().to_dict() == {3: 0, "auto": 1}
    assert "--on-infeasible relax" in study.recommendations["flags"][1]
    with pytest.raises(bk.InfeasibleError):
        bk.study.rounding(data, "y", "x", k="auto", **options)
