"""What each imputed cell hands to the standard error, for every way of drawing and making it."""

import numpy as np
import pandas as pd
import pytest
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt._estimation import prediction
from bknn_opt._estimation.influence import NonlinearSample
from bknn_opt._estimation.statistics import at_most
from bknn_opt._estimation.variables import CompletedTable
from bknn_opt._results.base import record_of
from bknn_opt._table.columns import Columns

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def survey(n=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "c": np.arange(n) % 2})
    data["x"] *= np.where(data.index < 10, 0.2, 1)
    data["z"] *= np.where(data.index < 10, 0.2, 1)
    data["size"] = rng.uniform(20, 40, n)
    data["y"] = (10 + 2 * data["x"] + rng.normal(size=n)).mask(data.index < 10)
    return data.assign(rest=data["size"] - data["y"])


def variable(result, name="y"):
    record = record_of(result)
    runs = record.chain.runs if isinstance(result, bk.Completion) else [record]
    return CompletedTable(Columns(result.data, None), runs).column(name)


def impute(data, target="y", auxiliaries=("x",), **options):
    options = {"k": 12, "selection": "cube", "on_infeasible": "relax", "rng": 1} | options
    return bk.impute(data, target, list(auxiliaries), **options)


@pytest.mark.parametrize(
    ("options", "balanced_in", "pooled_in"),
    [
        ({}, [0, 1], [0, 1]),
        ({"overall": True}, [0, 1], [0, 0]),
        ({"balance_on": ["x", "z"]}, [0, 1], [0, 1]),
        ({"auxiliaries": ["x", "z"], "balance_on": "x"}, [-1, -1], [-1, -1]),
        ({"selection": "independent", "overall": True}, [-1, -1], [-1, -1]),
        ({"k": 1}, [-1, -1], [-1, -1]),
        ({"scale_by": "size"}, [-1, -1], [-1, -1]),
        ({"distance": "predictive", "k": 1}, [0, 1], [0, 1]),
        ({"distance": "predictive", "selection": "independent"}, [-1, -1], [-1, -1]),
        (
            {"distance": "predictive", "target": ["y", "rest"], "parts_of": "size"},
            [-1, -1],
            [-1, -1],
        ),
    ],
    ids=str,
)
def test_balance_is_counted_on_only_where_the_draw_keeps_the_prediction(
    options, balanced_in, pooled_in
):
    found = variable(impute(survey(), classes="c", **options)).donations.recipients
    assert found.balanced_in.tolist() == [balanced_in[row % 2] for row in found.row]
    assert found.pooled_in.tolist() == [pooled_in[row % 2] for row in found.row]


def test_each_step_that_fills_a_column_is_balanced_by_itself():
    steps = [bk.Step("y", "x", where=f"c == {c}") for c in (0, 1)]
    done = bk.complete(survey(), steps=steps, k=12, selection="cube", rng=1)
    found = variable(done).donations.recipients
    assert found.balanced_in.tolist() == (found.row % 2).tolist()


def predicted(x, y):
    """Two predictions for each row, of which the second is the regression on all respondents.

    The first leaves the row out of the fit, and adds the mean residual of its ten nearest.
    """
    known = y.dropna().index
    design = np.column_stack([np.ones(len(x)), x])
    m = []
    for row in x.index:
        others = known.drop(row, errors="ignore")
        fitted = design @ np.linalg.lstsq(design[others], y[others])[0]
        near = (x[others] - x[row]).abs().nsmallest(10).index
        m.append(fitted[row] + (y - fitted)[near].mean())
    return np.array(m), design @ np.linalg.lstsq(design[known], y[known])[0]


@pytest.mark.parametrize("scale_by", [None, "size"])
@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
def test_predictions_residuals_and_mismatches_follow_the_manual(distance, scale_by):
    data = survey()
    result = impute(data, distance=distance, scale_by=scale_by)
    found, pairs = variable(result).donations
    (record,) = record_of(result).records
    size = data["size"].to_numpy() if scale_by else np.ones(60)
    m, linear = predicted(pd.Series(record.problem.z[:, 0]), data["y"] / size)
    residual = data["y"].to_numpy() / size - m

    cells = result.plan.probabilities
    psi = cells.pivot(index="recipient", columns="donor", values="probability").fillna(0)
    donors = result.donors["donor"].to_numpy()
    mismatch = linear[donors] - linear[:10]
    shares = np.eye(60)[donors]
    if distance == "predictive":
        # The draw keeps the total under ψ, so every possible donor gives its share.
        mismatch += residual[donors] - psi @ residual[psi.columns]
        shares = psi.reindex(columns=range(60), fill_value=0).to_numpy()
    variance = psi @ residual[psi.columns] ** 2
    assert found.row.tolist() == list(range(10))
    assert found.prediction[:, 0] == pytest.approx(size[:10] * m[:10])
    assert found.mismatch[:, 0] == pytest.approx(size[:10] * mismatch)
    assert found.residual_variance[:, 0] == pytest.approx(size[:10] ** 2 * variance)
    assert pairs.share == pytest.approx(shares[pairs.recipient, pairs.donor])
    assert np.bincount(pairs.recipient, pairs.share) == pytest.approx(np.ones(10))
    assert pairs.residual[:, 0] == pytest.approx(size[pairs.recipient] * residual[pairs.donor])


def test_a_part_is_predicted_among_the_parts_that_its_row_lacks():
    nan = np.nan
    data = pd.DataFrame([[1, 1, 2], [2, 2, 4], [nan, nan, 6], [nan, nan, nan]], columns=list("abc"))
    data = data.assign(total=[4, 8, 10, 20], x=[1, 2, 1, 2])
    found = variable(impute(data, list("abc"), parts_of="total", k=1), "a").donations.recipients
    assert dict(zip(found.row, found.prediction[:, 0], strict=True)) == pytest.approx(
        {2: 4 / 2, 3: 20 / 4}
    )


def test_a_copied_target_is_predicted_from_all_its_respondents():
    data = line([1, 2, 6], [2], other=[1, 2, np.nan, np.nan])
    found = variable(impute(data, ["y", "other"], k=1)).donations.recipients
    assert found.prediction[0, 0] == pytest.approx(30)


@pytest.mark.parametrize(("respondents", "fitted"), [(7, False), (8, True)])
def test_two_slopes_are_fitted_from_eight_respondents(respondents, fitted):
    data = line(range(respondents), [20], z=np.arange(respondents + 1) % 3)
    found = variable(impute(data, auxiliaries=["x", "z"], k=1)).donations.recipients
    assert found.prediction[0, 0] == pytest.approx(200 if fitted else data["y"].mean())


def test_the_only_respondent_of_a_level_is_predicted_from_its_neighbours():
    data = line(range(9), [8], kind=[*"aaaaaaaa", "z", "z"])
    found, pairs = variable(impute(data, auxiliaries=["kind"], k=1)).donations
    assert pairs.residual[0, 0] == pytest.approx(80 - 35)
    assert found.prediction[0, 0] == pytest.approx(80)


def test_in_a_large_class_the_neighbours_are_the_ten_next_in_order(monkeypatch):
    monkeypatch.setattr(prediction, "_MANY", 20)
    (record,) = record_of(impute(survey(), auxiliaries=["x", "z"])).records
    rows = np.array([30, 11, 3])
    near = prediction.nearby(record.problem, (0, 1), np.arange(10, 60), rows, 0)
    assert [sorted(each[each >= 0]) for each in near] == [
        [*range(25, 30), *range(31, 36)],
        [10, *range(12, 21)],
        [*range(10, 20)],
    ]
    # The order is of all the columns, so it is no guide to one of them.
    near = prediction.nearby(record.problem, (0,), np.arange(10, 60), rows[2:], 0)[0]
    x = survey()["x"]
    assert set(near[near >= 0]) == set((x[10:] - x[3]).abs().nsmallest(10).index)


def test_values_at_a_quantile_count_as_at_or_below_it():
    data = line([1, 2, 3, 4], [2])
    sample = NonlinearSample([variable(impute(data, k=1))], np.ones(5), np.arange(5))
    found, pairs = sample.donations(at_most(20))
    assert found.prediction[:, 0] == pytest.approx([2 / 4])
    assert pairs.residual[:, 0] == pytest.approx([1 - 1 / 3])


def test_a_working_model_is_needed_for_a_prediction_or_an_imputed_auxiliary():
    data = survey().assign(z=lambda table: table["z"].mask(table.index == 20))
    assert len(variable(impute(data, distance="predictive")).models) == 1
    assert not variable(impute(data)).models
    few = in_classes(a=line([1, 2], [1]))
    assert not variable(impute(few, distance="predictive")).models
    for auxiliaries, models in ((["x", "z"], 1), (["x"], 0)):
        steps = [bk.Step("z", "x", distance="predictive"), bk.Step("y", auxiliaries)]
        done = bk.complete(data, steps=steps, k=12, on_infeasible="knn", selection="cube", rng=1)
        assert len(variable(done).models) == models
