import numpy as np
import oracles
import pytest

import bknn_opt as bk


@pytest.fixture(scope="module")
def case():
    data, names = oracles.random_survey(3, 90, 2)
    data["y"] += 4 * data["x0"]
    return data, names, bk.calibrate(data, "y", names, weights="w", k=8, rng=1)


def test_the_papers_formula_as_printed(case):
    data, names, plan = case
    cells = plan.probabilities
    donor, psi = data.loc[cells["donor"]], cells["probability"].to_numpy()
    x, y = np.column_stack([np.ones(len(donor)), donor[names]]), donor["y"].to_numpy()
    c = psi * (1 - psi) * len(cells) / (len(cells) - 3)
    weight = c * data["w"][cells["recipient"]].to_numpy() ** 2
    b = np.linalg.solve((x.T * weight) @ x, (x.T * weight) @ y)
    expected = weight @ (y - x @ b) ** 2
    assert plan.draw(selection="cube").variance["paper"]["y"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "options", [{"landing": "lp"}, {"landing": "drop"}, {"selection": "independent"}], ids=str
)
def test_the_stepwise_estimate_averages_the_monte_carlo_variance(case, options):
    draws = case[2].draw_many(5000, rng=1, **{"selection": "cube"} | options)
    estimate = draws.variance.loc["y"]
    assert estimate["total"] == pytest.approx(draws.totals["y"].var(), rel=0.07)
    assert estimate["total"] == estimate["flight"] + estimate["landing"]
    assert not estimate["before_repair"]


def test_an_exactly_linear_target_varies_only_through_the_landing(case):
    data, names, _ = case
    data = data.assign(y=(3 + 2 * data["x0"] - data["x1"]).where(data["y"].notna()))
    draws = bk.calibrate(data, "y", names, weights="w", k=8).draw_many(
        4000, selection="cube", rng=1
    )
    estimate = draws.variance.loc["y"]
    assert estimate["flight"] < 1e-15
    assert estimate["paper"] < 1e-15
    assert estimate["landing"] == pytest.approx(draws.totals["y"].var(), rel=0.15)


def test_the_rounding_bound_is_that_of_the_q_widest_recipients(case):
    data, names, plan = case
    cells = plan.probabilities
    donors = data.loc[cells["donor"], names].groupby(cells["recipient"].to_numpy())
    widths = (donors.max() - donors.min()).mul(data["w"], axis=0)
    expected = [widths[name].nlargest(2).sum() for name in names]
    np.testing.assert_allclose(plan.draw(selection="cube").balance["rounding_bound"], expected)


def test_fractional_imputation_is_the_mean_of_the_draws(case):
    data, _, plan = case
    table, totals = plan.fractional(), plan.draw_many(3000, selection="cube", rng=2).totals["y"]
    np.testing.assert_allclose(table["fractional_weight"].groupby(level=0).sum(), data["w"])
    given = table[table["donor"].notna()]
    assert len(given) == len(plan.probabilities)
    np.testing.assert_array_equal(given["y"], data["y"][given["donor"].tolist()])
    assert abs(table["y"] @ table["fractional_weight"] - totals.mean()) < 4 * totals.sem()


def test_before_repair_describes_the_procedure_and_not_the_luck_of_a_draw():
    data, names = oracles.random_survey(0, 40, 1)
    plan = bk.calibrate(data, "y", names, k=5, rng=1)
    with pytest.warns(bk.SelectionWarning):
        draws = plan.draw_many(30, tolerance=0.02, rng=1)
    assert set(draws.classes["method"]) == {"cube", "exact"}
    assert all(each.variance["before_repair"].all() for each in draws)
    assert not plan.draw(exact_limit=5, rng=1).variance["before_repair"].any()


def test_after_relaxing_each_gap_says_whose_it_is():
    data, names = oracles.random_survey(0, 30, 3, shift=5)
    with pytest.warns(bk.ImbalanceWarning) as caught:
        result = bk.impute(data, "y", names, k=5, on_infeasible="relax", rng=1)
    expected, drawn = result.plan.classes["std_gap"][0], result.balance["std_gap"].max()
    assert f"probabilities ψ, a standardised gap of up to {expected:.3g}" in str(caught[0].message)
    assert f"this draw: largest standardised gap {drawn:.2g}" in result.summary()
