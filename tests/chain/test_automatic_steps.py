"""The steps that `complete` chooses, and the rules that it writes for a filter."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt import _complete

N = 200
ROW = np.arange(N)


class Chosen(Exception):
    """Stops `complete` once it has chosen its steps."""


@pytest.fixture
def plan(monkeypatch):
    """The steps by target, the columns left out and the suspected patterns. Nothing is run."""
    plan_steps = _complete.plan_steps

    def stopping(*arguments):
        raise Chosen(plan_steps(*arguments))

    def of(data, **options):
        with pytest.raises(Chosen) as chosen:
            bk.complete(data, **options)
        found = chosen.value.args[0]
        steps = {step.target[0]: step for step in found.steps}
        return SimpleNamespace(**vars(found) | {"steps": steps})

    monkeypatch.setattr(_complete, "plan_steps", stopping)
    return of


def table(**missing):
    """Unrelated columns, each missing in the given number of rows, beside a complete x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N)})
    for name, count in missing.items():
        data[name] = pd.Series(rng.integers(0, 2, N)).mask(rng.permutation(N) < count)
    return data


def test_classes_come_first_then_filters_and_else_the_fullest(plan):
    data = table(few=2, many=30, follow_up=1, owns=40, region=50, asked=60)
    applies = {"follow_up": "owns == 1", "region": "asked == 1"}
    steps = plan(data, classes="region", applies=applies).steps
    assert list(steps) == ["asked", "region", "few", "many", "owns", "follow_up"]
    for name, step in steps.items():
        early = name in ("asked", "region")
        assert (step.classes, step.overall, step.min_donors) == (
            ((), False, None) if early else (("region",), True, 1)
        )
    assert steps["owns"].auxiliaries == ("x", "few", "many", "asked")
    assert steps["follow_up"].where == "owns == 1"


def test_a_class_column_is_filled_although_it_was_not_asked_for(plan):
    assert list(plan(table(a=5, b=5, c=5), columns="a", classes="c").steps) == ["c", "a"]


@pytest.mark.parametrize(
    ("options", "wanted"), [({"solver": "raking"}, (False, None)), ({"max_uses": 3}, (True, 1))]
)
def test_classes_are_balanced_overall_unless_raking_rules_it_out(plan, options, wanted):
    step = plan(table(a=5, c=0), classes="c", **options).steps["a"]
    assert (step.overall, step.min_donors) == wanted


def test_a_lone_column_is_predicted_from_its_classes_or_left(plan):
    data = table(a=5, c=0).drop(columns="x")
    assert plan(data, classes="c").steps["a"].auxiliaries == ("c",)
    assert plan(data[["a"]]).left == {"a": "has no other column to be predicted from"}


def test_weights_predict_only_if_they_vary_and_are_no_class(plan):
    data = table(a=5).assign(w=1 + ROW % 3)
    assert plan(data, weights="w").steps["a"].auxiliaries == ("x", "w")
    for options in ({"classes": "w"}, {"distance": "mahalanobis"}, {"where": "w == 2"}):
        assert plan(data, weights="w", **options).steps["a"].auxiliaries == ("x",)


def test_columns_with_another_role_are_left_out_with_their_reason(plan):
    data = table(a=5, b=0, c=0).assign(name=np.sin(ROW), w=2, marker=lambda d: d["a"].isna())
    data = data.rename(columns={"c": "b"})
    data.attrs["skipped"] = {"a": "marker"}
    found = plan(data, weights="w", id="name")
    assert not found.steps
    assert found.left == {
        "b": "shares its name with another column",
        "name": "names the rows",
        "w": "holds the weights",
        "marker": "marks skipped cells",
    }


def test_without_a_prediction_a_follow_up_serves_only_rows_that_were_asked_alike(plan):
    data = table(owns=5, worth=5, loan=5, other=5, rate=5)
    applies = {"worth": "owns == 1", "loan": "owns == 1", "rate": "loan == 1"}
    steps = plan(data, applies=applies, distance="mahalanobis").steps
    assert steps["other"].auxiliaries == ("x", "owns")
    assert steps["worth"].auxiliaries == ("x", "owns", "loan", "other")
    assert steps["rate"].auxiliaries == ("x", "owns", "loan", "other")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"applies": {"x": "lacking == 1"}}, "lacking"),
        ({"applies": {"a": 1}}, "a condition as text"),
        ({"applies": ["a"]}, "must map columns"),
        ({"rules": "lacking > 0"}, "lacking"),
        ({"weights": "lacking"}, "lacking"),
        ({"steps": [], "job": "job.toml"}, "not both"),
    ],
)
def test_options_are_checked_even_if_no_step_would_use_them(options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.complete(table(a=0), **options)


@pytest.mark.parametrize("always", ["", " ", "True", True, None])
def test_a_column_can_be_said_to_apply_always(plan, always):
    data = table(owns=0).assign(worth=lambda d: d["x"].where(d["owns"] == 1))
    assert plan(data).guessed == {"worth": "owns == 1"}
    found = plan(data, applies={"worth": always})
    assert (found.guessed, found.suspected, found.steps["worth"].where) == ({}, {}, None)
    assert plan(data.assign(a=table(a=5)["a"]), columns="a").guessed == {}


def homes(filler=np.nan, strays=0):
    """Odd rows own. Rows 0 to 5 lack the filter, and `strays` rows answer without owning."""
    data = table().assign(owns=ROW % 2.0, worth=np.where(ROW % 2, 100.0 + ROW, filler))
    data.loc[10 : 8 + 2 * strays : 2, "worth"] = 7
    data.loc[:5, "owns"] = np.nan
    return data


def allowed(plan, data, row, **options):
    """The values of the filter that its rules leave to a row."""
    rules = plan(data, **{"applies": {"worth": "owns == 1"}} | options).steps["owns"].rules
    alone = data[data["owns"].notna() | (data.index == row)]
    with pytest.warns(bk.BknnWarning):
        found = bk.calibrate(alone, "owns", "x", rules=rules, k=N, on_infeasible="knn")
    return set(data["owns"][found.probabilities["donor"]])


def test_an_answer_proves_the_filter_and_silence_proves_nothing(plan):
    assert allowed(plan, homes(), 1) == {1}
    assert allowed(plan, homes(), 0) == {0, 1}


@pytest.mark.parametrize("filler", [0, -9])
def test_a_filler_proves_that_the_question_did_not_apply(plan, filler):
    data = homes(filler)
    assert allowed(plan, data, 0) == {0}
    assert allowed(plan, data, 1) == {1}
    # Up to 3% of the fillers may be slips.
    data.loc[[101, 103, 105], "worth"] = filler
    assert allowed(plan, data, 0) == {0}
    data.loc[107, "worth"] = filler
    assert allowed(plan, data, 0) == {0, 1}


@pytest.mark.parametrize(("fillers", "left"), [(3, {1}), (4, {0, 1})])
def test_more_than_three_common_values_where_it_did_not_apply_are_no_fillers(plan, fillers, left):
    assert allowed(plan, homes(-1 - ROW // 2 % fillers), 1) == left


@pytest.mark.parametrize(("strays", "left"), [(9, {1}), (10, {0, 1})])
def test_answers_prove_nothing_if_a_tenth_as_common_where_it_did_not_apply(plan, strays, left):
    data = homes(strays=strays)
    data["worth"] += ROW / 1000
    assert allowed(plan, data, 1) == left


def test_two_stray_answers_never_spoil_the_proof(plan):
    data = homes(strays=2)[:20]
    data["worth"] += ROW[:20] / 1000
    assert allowed(plan, data, 1) == {1}


def test_an_answer_is_a_stray_where_the_other_part_of_the_condition_is_false(plan):
    data = homes().assign(adult=np.where(ROW == 1, 0.0, 1))
    data.loc[5, "adult"] = np.nan
    applies = {"worth": "owns == 1 and adult == 1", "adult": None}
    assert [allowed(plan, data, row, applies=applies) for row in (1, 3, 5)] == [{0, 1}, {1}, {1}]


def test_a_deeper_answer_proves_the_filter_unless_it_is_asked_of_the_silent(plan):
    data = homes().assign(loan=lambda d: d["worth"] / 2)
    data.loc[1, "worth"] = np.nan
    applies = {"worth": "owns == 1", "loan": "worth > 0"}
    assert allowed(plan, data, 1, applies=applies) == {1}
    for other in ("missing(worth) or worth > 0", "worth > 0 or x > 9"):
        assert allowed(plan, data, 1, applies=applies | {"loan": other}) == {0, 1}


def test_a_skip_code_proves_the_filter_unless_owners_have_it_too(plan):
    data = homes().assign(skipped=lambda d: d["worth"].isna() & (ROW != 2))
    data.attrs["skipped"] = {"worth": "skipped"}
    assert [allowed(plan, data, row) for row in (0, 1, 2)] == [{0}, {1}, {0, 1}]
    data.loc[151:199:2, ["worth", "skipped"]] = np.nan, True
    assert allowed(plan, data, 0) == {0, 1}


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_a_wide_table_keeps_the_sixty_predictors_most_correlated_with_the_target():
    rng = np.random.default_rng(0)
    y = rng.normal(size=400)
    slopes = np.where(np.arange(66) % 11 == 0, 0, rng.choice([-1, 1], 66))
    data = pd.DataFrame(y[:, None] * slopes + rng.normal(size=(400, 66))).add_prefix("x")
    data["x1"] = np.where(y > 1.3, "high", "low")
    data["y"] = np.where(data.index < 10, np.nan, y)
    (step,) = bk.complete(data, k=3, on_infeasible="knn", rng=1).steps
    assert step.auxiliaries == tuple(data.columns[np.flatnonzero(slopes)])
