"""Counts and figures in the tables of results, against the cells that they sum up."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def test_a_class_does_not_count_the_rows_that_it_borrows():
    data, names = oracles.random_survey(0, 60, 1)
    data["c"] = np.where(data.index < 6, "few", "many")
    data.loc[:5, "y"] = [1, 2, 3, 4, np.nan, np.nan]
    plan = bk.calibrate(data, "y", names, classes="c", min_donors=10, on_infeasible="relax", rng=1)
    table = plan.classes.set_index("class")
    assert table["rows"].to_dict() == {"few": 6, "many": 54}
    assert table["recipients"].to_dict() == data["y"].isna().groupby(data["c"]).sum().to_dict()
    assert table["donors"]["few"] == data["y"].count()


def test_a_completed_column_shows_the_largest_k_and_gap_of_its_classes():
    data, names = oracles.random_survey(1, 150, 1)
    data["c"] = data.index % 3
    data["part"] = data.index < 75
    steps = [
        bk.Step("y", names, where="part", k=4),
        bk.Step("y", names, where="not part and c < 2", k=7),
    ]
    options = {"weights": "w", "classes": "c", "selection": "cube", "on_infeasible": "relax"}
    done = bk.complete(data, steps=steps, rng=1, **options)
    gaps = []
    for _, rows in data.groupby(["part", "c"]):
        cells = done.ledger[done.ledger["recipient"].isin(rows.index)].assign(probability=1.0)
        if len(cells):
            unit = rows["x0"].std() * data["w"][cells["recipient"]].sum()
            gaps.append(abs(oracles.weighted_gap(data, names, cells)[0]) / unit)
    row = done.columns.set_index("column").loc["y"]
    assert row["std_gap"] == pytest.approx(max(gaps))
    assert row["k"] == 7
    assert row["missing"] == data["y"].isna().sum()
    assert row["imputed"] == row["missing"] - done.data["y"].isna().sum() < row["missing"]
    assert row["applies"] == "part or not part and c < 2"


def test_the_overall_gap_of_each_target_is_over_its_own_recipients_weight():
    data, names = oracles.random_survey(2, 120, 1)
    data["c"] = data.index % 2
    data["z"] = data["x0"].mask(data.index % 5 == 0)
    options = {"weights": "w", "classes": "c", "k": 3, "on_infeasible": "knn"}
    table = bk.impute(data, ["y", "z"], names, selection="cube", rng=1, **options).overall_balance
    for row in table.itertuples():
        weight = data["w"][data[row.target].isna()]
        assert row.wanted == pytest.approx((weight * data["x0"]).sum())
        assert row.std_gap == pytest.approx(abs(row.gap) / weight.sum() / data["x0"].std())


def test_a_lotterys_figures_are_those_of_the_only_chances_that_keep_psi():
    """With one recipient, each draw is one donor."""
    data = pd.DataFrame({"x": [0, 1, 4, 1.2], "y": [5, 7, 20, None], "w": [1, 1, 1, 3]})
    plan = bk.calibrate(data, "y", "x", weights="w", k=3, rng=1)
    psi = plan.probabilities.set_index("donor")["probability"].sort_index()
    gaps = (data["x"][:3] - 1.2).abs() / data["x"].std()
    result = plan.draw(selection="lottery", tolerance=0.8, rng=1)
    row = result.lottery.iloc[0]
    assert row["imbalance"] == pytest.approx(psi @ gaps)
    assert row["chance"] == pytest.approx(psi[0] + psi[1])
    assert row["cost"] == pytest.approx(psi @ gaps**2)
    given = 3 * data["y"][:3]
    assert result.variance["total"]["y"] == pytest.approx(psi @ (given - psi @ given) ** 2)


def test_each_class_of_a_pooled_draw_reports_its_own_gap_and_repairs():
    data, names = oracles.random_survey(4, 60, 1)
    data["c"] = data.index % 3
    plan = bk.calibrate(data, "y", names, weights="w", classes="c", overall=True, k=4, rng=1)
    cube = plan.draw(selection="cube", rng=1)
    exact = plan.draw(selection="exact", tolerance=1e-4, rng=1)
    changed = (cube.donors["donor"] != exact.donors["donor"]).groupby(cube.donors["class"]).sum()
    assert exact.classes["changed"].tolist() == changed.tolist()
    assert exact.classes["gap_before"].tolist() == pytest.approx(cube.balance["std_gap"].tolist())
    assert exact.classes["gap_after"].tolist() == pytest.approx(exact.balance["std_gap"].tolist())


@pytest.mark.parametrize("selection", ["cube", "lottery"])
def test_a_pooled_draw_knows_the_variance_of_all_its_flights(selection):
    """Each class's recipient takes its lower or its upper donor. Two classes must go each way,
    and y differs only in the first."""
    data = pd.DataFrame({"c": np.arange(12) // 3, "x": [0, 2, 1] * 4, "y": [0, 0, np.nan] * 4})
    data.loc[1, "y"] = 6
    plan = bk.calibrate(data, "y", "x", classes="c", overall=True, k=2, rng=1)
    draws = plan.draw_many(8, selection=selection, exact_limit=1, rng=1)
    assert (data["x"].to_numpy()[draws.donor_rows].sum(axis=1) == 4).all()
    assert draws.variance["total"]["y"] == pytest.approx(9)


def test_the_effective_number_of_donors_is_the_mean_inverse_of_the_squared_probabilities():
    data, names = oracles.random_survey(0, 60, 1)
    options = {"weights": "w", "k": 8, "rng": 1}
    cells = bk.calibrate(data, "y", names, **options).probabilities
    squares = (cells["probability"] ** 2).groupby(cells["recipient"]).sum()
    stated = bk.diagnose(data, "y", names, **options).classes["effective_donors"][0]
    assert stated == pytest.approx((1 / squares).mean())


def test_the_imputed_share_of_a_ratio_is_the_weight_with_either_value_imputed():
    data, names = oracles.random_survey(2, 80, 1)
    data["z"] = data["x0"].mask(data.index % 5 == 0)
    data["g"] = data.index % 2
    result = bk.impute(data, ["y", "z"], names, weights="w", selection="cube", rng=1)
    table = result.estimate("ratio", over="z", by="g").query("target == 'y'")
    either = data[["y", "z"]].isna().any(axis=1)
    shares = (data["w"] * either).groupby(data["g"]).sum() / data.groupby("g")["w"].sum()
    assert table["imputed_share"].tolist() == pytest.approx(shares.tolist())


def test_a_ratio_warns_of_the_rows_that_its_denominator_excluded():
    data, names = oracles.random_survey(2, 80, 1)
    data["z"] = data["x0"].mask(data.index % 5 == 0)
    steps = [bk.Step("y", names), bk.Step("z", names, exclude=[3, 4])]
    done = bk.complete(data, steps=steps, on_infeasible="relax", selection="cube", rng=1)
    with pytest.warns(bk.IncompleteDataWarning, match="leave out 2 excluded rows"):
        done.estimate("ratio", columns="y", over="z")
