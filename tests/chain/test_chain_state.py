"""What a step of a chain inherits from the steps before it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from tiny import NEAREST, line

import bknn_opt as bk
from bknn_opt._chain import donor_step

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
PREDICTIVE = {"distance": "predictive", "k": 4, "on_infeasible": "knn", "rng": 1}


def related(n=120):
    """Four correlated columns, of which a and b are missing in different rows."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, 4))
    data = pd.DataFrame(values, columns=list("xabc"))
    data.loc[:29, "a"] = np.nan
    data.loc[30:59, "b"] = np.nan
    return data


@pytest.fixture
def turns(monkeypatch):
    """For each step that is run: itself, the predictors held back, and those with values."""
    seen = []
    survey_of = donor_step.survey_of

    def recording(columns, step, chain):
        filled = {name for name in columns.data if chain.features.filled(name)}
        seen.append(SimpleNamespace(step=step, held_back=set(chain.unused), filled=filled))
        return survey_of(columns, step, chain)

    monkeypatch.setattr(donor_step, "survey_of", recording)
    return seen


def test_a_step_with_its_own_seed_ignores_that_of_the_run():
    def donors(own, shared):
        steps = [bk.Step("a", "x", k=10, selection="independent", rng=own)]
        done = bk.complete(related(), steps=steps, on_infeasible="knn", rng=shared)
        return done.ledger["donor"].tolist()

    assert donors(5, 1) == donors(5, 2)
    assert donors(None, 1) == donors(None, 1) != donors(None, 2)


@pytest.mark.parametrize(("selection", "draft"), [("exact", "cube"), ("independent",) * 2])
def test_only_steps_that_predict_are_run_as_drafts(turns, selection, draft):
    steps = [bk.Step("a", ["x", "b"], distance="predictive"), bk.Step("b", "x")]
    options = {"selection": selection, "tolerance": 9, "on_infeasible": "relax"}
    bk.complete(related(), steps=steps, sweeps=2, rng=1, **options)
    assert [turn.step.selection for turn in turns] == [draft, selection, selection, selection]


def test_later_targets_get_first_values_only_if_there_are_more_sweeps(turns):
    steps = [bk.Step("a", ["x", "b"]), bk.Step("b", ["x", "a"])]
    bk.complete(related(), steps=steps, sweeps=2, **PREDICTIVE)
    bk.complete(related(), steps=steps, sweeps=1, **PREDICTIVE)
    assert [turns[0].filled, turns[4].filled] == [{"b"}, set()]


def test_a_predictor_that_an_earlier_step_filled_is_not_held_back(turns):
    data = related().assign(b=lambda d: d["c"].mask(d.index < 30), half=np.arange(120) % 2)
    steps = [
        bk.Step("b", "x", where="half == 0"),
        bk.Step("a", ["x", "b"]),
        bk.Step("b", "x", where="half == 1"),
    ]
    bk.complete(data, steps=steps, sweeps=2, **PREDICTIVE)
    assert turns[1].held_back == set()


def test_skipped_cells_do_not_count_as_missing_together(turns):
    data = related().assign(skipped=lambda d: d["b"].isna())
    data["a"] = data["a"].mask(data["skipped"])
    steps = [bk.Step("a", ["x", "b"]), bk.Step("b", "x")]
    bk.complete(data, steps=steps, sweeps=2, **PREDICTIVE)
    assert turns[0].held_back == {"b"}
    turns.clear()
    data.attrs["skipped"] = {"a": "skipped"}
    bk.complete(data, steps=steps, sweeps=2, **PREDICTIVE)
    assert turns[0].held_back == set()


def test_a_computed_value_predicts_as_written_and_not_as_its_donors():
    x = np.arange(1.0, 61)
    data = pd.DataFrame({"size": x, "other": x[::-1] % 7, "a": 2 * x, "b": 3 * x})
    data.loc[25:34, ["a", "b"]] = np.nan
    steps = [
        bk.Step("a", "other", scale_by="size"),
        bk.Step("b", "a", distance="predictive"),
    ]
    done = bk.complete(data, steps=steps, **NEAREST).data
    assert set(done["b"][25:35]) <= {3 * 24, 3 * 25, 3 * 36, 3 * 37}


def test_a_condition_is_unknown_only_where_its_filter_was_neither_filled_nor_skipped():
    data = line([1, 2, 3, 4], [2, 3], owns=[1, 1, 1, 0, 1, 1], loan=[1, 1, 0, np.nan, np.nan, 1])
    steps = [bk.Step("loan", "x", where="owns == 1"), bk.Step("y", "x", where="loan == 1")]

    def unknown(some):
        said = bk.complete(data, steps=some, **NEAREST).warnings
        return [str(each) for each in said if "unknown in" in str(each)]

    assert not unknown(steps)
    (warning,) = unknown(steps[1:])
    assert "unknown in 2 rows (3, 4)" in warning
    (warning,) = unknown([bk.Step("owns", "x"), steps[1]])
    assert "unknown in 2 rows (3, 4)" in warning


def test_a_step_may_name_its_own_target_in_its_condition_with_sweeps():
    data = line([1, 2, 9], [2])
    steps = [bk.Step("y", "x", where="missing(y) or y < 50"), bk.Step("y", "x")]
    assert bk.complete(data, steps=steps, sweeps=2, **NEAREST).data["y"][3] == 20


def test_only_rows_whose_size_stayed_empty_are_left_out_of_the_scaled_step():
    nan = np.nan
    data = pd.DataFrame({"x": [1, 2, 9, 9, 9], "size": [1, 2, nan, nan, 4]})
    data = data.assign(other=[1, 2, 3, 4, nan], y=[10, 20, nan, 7, nan], z=[1, 2, 3, 4, 5])
    steps = [
        bk.Step("size", "x", rules="donor.x >= x and donor.x < 9"),
        bk.Step("other", "x", rules="donor.x > 99"),
        bk.Step(["y", "z"], "x", scale_by="size"),
    ]
    done = bk.complete(data, steps=steps, **NEAREST)
    assert done.data["y"].tolist() == pytest.approx([10, 20, nan, 7, 40], nan_ok=True)
    assert "y, z stays empty in 1 row (2): so does size" in done.summary()
    assert done.estimate("total", columns="y")["estimate"][0] == 77
