"""What each step of a chain may see, sweep by sweep."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._chain import donor_step

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture
def surveys(monkeypatch):
    """For each step that is run: its table, the step, and the predictors that it holds back."""
    seen = []
    survey_of = donor_step.survey_of

    def recording(columns, step, chain):
        seen.append((columns.data, step, set(chain.unused)))
        return survey_of(columns, step, chain)

    monkeypatch.setattr(donor_step, "survey_of", recording)
    return seen


def test_follow_ups_at_any_depth_are_emptied_before_their_filter_is_filled_again(surveys):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["x", "rate", "other"])
    data["owns"] = rng.integers(0, 2, 200) * 1.0
    data["loan"] = pd.Series(rng.integers(0, 2, 200)).where(data["owns"] == 1)
    data["rate"] = data["rate"].where(data["loan"] == 1)
    data.loc[:59, ["owns", "loan", "rate", "other"]] = np.nan
    steps = [
        bk.Step("owns", "x"),
        bk.Step("loan", "x", where="owns == 1"),
        bk.Step("rate", "x", where="loan == 1"),
        bk.Step("other", "x"),
    ]
    done = bk.complete(data, steps=steps, sweeps=2, k=5, on_infeasible="knn", rng=1)
    assert done.imputed["rate"].any()
    table, step, _ = surveys[4]
    assert step.target == ("owns",)
    pd.testing.assert_frame_equal(table.drop(columns="other"), data.drop(columns="other"))
    assert table["other"].notna().all()


def overlapping_gaps(shared):
    """a lacks 100 of 300 values. So does b in `shared` of those rows, and in 20 of the others."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)) + rng.normal(size=(300, 1)), columns=list("xab"))
    data.loc[:99, "a"] = np.nan
    data.loc[100 - shared : 119, "b"] = np.nan
    return data


def run_pair(data, sweeps, **options):
    steps = [bk.Step("a", ["x", "b"]), bk.Step("b", ["x", "a"])]
    options |= {"distance": "predictive", "selection": "cube", "on_infeasible": "relax"}
    return bk.complete(data, steps=steps, sweeps=sweeps, rng=1, **options)


@pytest.mark.parametrize(
    ("shared", "sweeps", "held_back"),
    [(32, 2, [{"b"}, set(), set(), set()]), (28, 2, [set()] * 4), (100, 1, [set()] * 2)],
)
def test_a_predictor_that_is_missing_with_the_target_waits_for_the_second_sweep(
    surveys, shared, sweeps, held_back
):
    run_pair(overlapping_gaps(shared), sweeps)
    assert [unused for _, _, unused in surveys] == held_back


@pytest.mark.parametrize(
    ("options", "draft_k"),
    [({}, 5), ({"max_k": 3}, 3), ({"k": 9}, 9), ({"max_uses": 2}, "auto")],
)
def test_only_the_last_sweep_searches_for_k(surveys, options, draft_k):
    run_pair(overlapping_gaps(10), 2, **options)
    steps = [step for _, step, _ in surveys]
    assert [step.k for step in steps] == [draft_k] * 2 + [options.get("k", "auto")] * 2
    assert [step.on_infeasible for step in steps] == ["knn"] * 2 + ["relax"] * 2
    assert len({step.rng for step in steps}) == 4


def test_a_filter_that_a_later_step_fills_is_refused_only_with_sweeps():
    data, names = oracles.random_survey(0, 60, 1)
    data["asked"] = np.where(data.index < 3, np.nan, 1)
    steps = [bk.Step("y", names, where="asked == 1"), bk.Step("asked", names)]
    options = {"steps": steps, "k": 3, "on_infeasible": "knn", "selection": "cube", "rng": 1}
    assert bk.complete(data, **options).data["asked"].notna().all()
    with pytest.raises(bk.InputError, match=r"step 1.*asked, which a later step fills"):
        bk.complete(data, sweeps=2, **options)
