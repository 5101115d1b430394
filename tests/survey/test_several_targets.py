import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk

NAMES = ["x0", "x1"]

TARGETS, AUX = ["a", "b", "c"], ["a", "b", "c", "x", "g"]


def holed(seed, n=400):
    """Each target is an auxiliary for the others, and x has gaps of its own."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)), columns=list("abcx"))
    data = data.mask(rng.random((n, 4)) < 0.12)
    return data.assign(g=rng.choice(["p", "q"], n), w=rng.uniform(1, 3, n))


@pytest.mark.parametrize(
    ("solver", "names"),
    # With the category the solution is on the boundary, which raking does not reach.
    [("newton", AUX), ("cvxpy", AUX), ("raking", AUX[:4])],
)
def test_balance_holds_for_each_targets_own_recipients(solver, names):
    data, options = holed(0), {"weights": "w", "k": 40, "rng": 1}
    cells = bk.calibrate(data, TARGETS, names, solver=solver, **options).probabilities
    numbers = data.assign(g=data["g"] == "p")
    for target in TARGETS:
        for variable in set(names) - {target}:
            counts = (data[target].isna() & data[variable].notna()).to_numpy()
            own = cells[counts[cells["recipient_row"]]]
            assert oracles.weighted_gap(numbers, [variable], own) == pytest.approx(0, abs=1e-5)
    expected = bk.calibrate(data, TARGETS, names, **options).probabilities["probability"]
    np.testing.assert_allclose(cells["probability"], expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::bknn_opt.SelectionWarning")
@pytest.mark.parametrize("selection", ["auto", "cube", "exact", "independent"])
def test_one_complete_donor_fills_all_of_a_rows_gaps_and_nothing_else(selection):
    data = holed(1)
    result = bk.impute(
        data, TARGETS, AUX, weights="w", k=15, selection=selection, work_limit=0.05, rng=1
    )
    donors = data.loc[result.donors["donor"]].set_axis(result.donors["recipient"])
    assert donors.notna().all(axis=None)
    pd.testing.assert_frame_equal(result.data, data.fillna(donors[TARGETS]))
    pd.testing.assert_frame_equal(result.imputed, data[TARGETS].isna())
    row = result.balance.query("target == 'b' and variable == 'x'").iloc[0]
    counted = data["b"].isna() & data["x"].notna()
    assert row["wanted"] == pytest.approx((data["w"] * data["x"])[counted].sum())
    assert row["achieved"] == pytest.approx((data["w"] * donors["x"])[counted].sum())
    incomplete = data[AUX].isna().any(axis=1) & data[TARGETS].notna().any(axis=1)
    assert result.plan.left_out.tolist() == data.index[incomplete].tolist()
    assert f"{incomplete.sum()} respondents" in result.summary()


def test_distance_uses_the_auxiliaries_that_the_recipient_has():
    data = holed(2)
    lists = oracles.lists_of(bk.calibrate(data, TARGETS, AUX[:4], k=4, balance_on=[], rng=1))
    donors = data.dropna()
    for j, found in lists.items():
        has = data.loc[j, AUX[:4]].dropna().astype(float)
        offsets = donors[has.index] - has
        inverse = np.linalg.inv(data[has.index].dropna().cov())
        squares = (offsets.to_numpy() @ inverse * offsets).sum(axis=1)
        assert found.tolist() == squares.nsmallest(4).index.tolist()


def test_a_row_that_lacks_one_target_can_give_another():
    data = pd.DataFrame({"x": [0, 0, 9], "a": [1, None, 2], "b": [None, 5, 6]})
    result = bk.impute(data, ["a", "b"], "x", k=1)
    assert result.data[["a", "b"]].to_numpy().tolist() == [[1, 5], [1, 5], [2, 6]]


def test_rules_see_the_completed_record():
    data = holed(3)
    data = data[~(data["a"] > data["b"] + 1.5)]
    result = bk.impute(data, ["a", "b"], "g", rules="a <= b + 1.5", rng=1).data
    assert (result["a"] <= result["b"] + 1.5).all()


def test_a_recipient_with_no_auxiliary_gets_a_random_donor_of_its_class():
    data, names = oracles.random_survey(0, 200, 2)
    data["c"], blind = np.arange(200) % 2, data["y"].isna().idxmax()
    data.loc[blind, names] = np.nan
    donors = []
    for seed in range(30):
        with pytest.warns(bk.IncompleteDataWarning, match=rf"1 recipient \({blind}\)"):
            result = bk.impute(data, "y", names, classes="c", selection="cube", rng=seed)
        donors.append(result.donors.set_index("recipient")["donor"][blind])
    assert set(data["c"][donors]) == {data["c"][blind]}
    assert len(set(donors)) > 18


def test_a_diagnosis_names_the_target_whose_recipients_conflict():
    data = holed(4)
    data.loc[data["b"].isna(), "x"] += 20
    diagnosis = bk.diagnose(data, TARGETS, AUX, weights="w", rng=1)
    assert ("b", "x") in set(diagnosis.conflicts[["target", "variable"]].itertuples(index=False))
    assert "x (for b)" in diagnosis.summary()
    numbers, total = data.assign(**{"g=p": data["g"] == "p", "g=q": data["g"] == "q"}), 0
    donors = numbers.dropna()
    for _, row in numbers[data[TARGETS].isna().any(axis=1)].iterrows():
        score = np.zeros(len(donors))
        for term in diagnosis.direction.itertuples():
            if np.isnan(row[term.target]) and not np.isnan(row[term.variable]):
                score += term.coefficient * (
                    donors[term.variable].astype(float) - row[term.variable]
                )
        total += row["w"] * score.max()
    assert total < 0


def test_the_stepwise_variance_is_tracked_for_each_target():
    plan = bk.calibrate(holed(5, 250), ["a", "b"], ["c", "g"], weights="w", k=6, rng=1)
    draws = plan.draw_many(3000, rng=1)
    np.testing.assert_allclose(draws.variance["total"], draws.totals.var(), rtol=0.1)


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


def test_two_targets_missing_in_one_row_come_from_one_donor(data):
    data["z"] = np.where(data["y"].isna(), np.nan, np.arange(len(data)))
    result = bk.impute(data, ["y", "z"], NAMES, rng=1).data
    np.testing.assert_array_equal(result["y"], data["y"][result["z"].astype(int)])
