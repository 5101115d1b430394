"""What imputed predictors, ratios and quantiles add to an error, against plain formulas."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._estimation.influence import Influence, NonlinearSample
from bknn_opt._estimation.statistics import at_most
from bknn_opt._estimation.variables import CompletedTable, working_model
from bknn_opt._results.base import record_of
from bknn_opt._table.columns import Columns

NAMES = ["u", "v", "z"]
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def survey():
    """Predictors with two values, so that the working model is a plain regression."""
    rng = np.random.default_rng(0)
    n = 600
    data = pd.DataFrame((rng.normal(size=(n, 3)) + rng.normal(size=(n, 1)) > 0) * 1.0)
    data.columns = NAMES
    data["y"] = 20 + data[NAMES] @ [6, 3, -2] + 0.1 * rng.normal(size=n)
    data["w"] = rng.uniform(1, 3, n) + 3 * data["v"]
    data.loc[:149, "y"] = np.nan
    data.loc[:89, "u"] = np.nan
    return data


def assert_near(found, wanted):
    """The package's fit has a slight ridge penalty."""
    assert np.linalg.norm(found - wanted) <= 0.01 * np.linalg.norm(wanted)


@pytest.mark.parametrize(("selection", "balanced"), [("cube", 1), ("independent", 0)])
def test_an_imputed_predictor_adds_its_noise_and_widens_the_residuals(selection, balanced):
    data = survey()
    steps = [bk.Step("u", ["v", "z"]), bk.Step("y", NAMES, selection=selection)]
    done = bk.complete(data, steps=steps, weights="w", k=20, on_infeasible="knn", rng=1)
    y = done.data["y"].to_numpy()
    receives = data["y"].isna().to_numpy()
    d = data["w"].to_numpy()
    own = d * data["z"].to_numpy()
    model = working_model(record_of(done).chain.runs[1], 0, y[:, None])
    residuals, draws, variance = model.terms(0, own, own)

    x = done.data[NAMES].to_numpy()
    x = x - x[~receives].mean(axis=0)
    slopes = np.linalg.lstsq(x[~receives], y[~receives])[0]
    inverse = np.linalg.inv(np.cov(x.T, ddof=0))
    u = np.outer(data["u"].isna(), [slopes[0] / inverse[0, 0], 0, 0])
    w = own * receives
    normal = x[~receives].T @ x[~receives]
    g = w.sum() / (~receives).sum() + x @ np.linalg.solve(normal, w @ x)
    wider = x @ inverse @ np.average(u, axis=0, weights=d * receives)
    assert_near(residuals, g * wider * ~receives)

    noise = (u @ inverse * (x - x.mean(axis=0))).sum(axis=1)
    left = np.sqrt(1 - balanced * w.sum() / d[receives].sum())
    assert_near(draws, (left - 1) * w * noise)
    assert_near(variance, w**2 * (u @ slopes + (left * noise) ** 2))


def test_a_ratio_takes_each_part_of_its_error_from_both_totals():
    rng = np.random.default_rng(0)
    above = Influence(np.array([12.0]), *rng.random((4, 5, 1)))
    below = Influence(np.array([4.0]), *rng.random((4, 5, 1)))
    ratio = above.over(below)
    # The derivatives of Y/X at (12, 4).
    by_y = 1 / 4
    by_x = -12 / 16
    for name in ("naive", "values", "residuals"):
        wanted = by_y * getattr(above, name) + by_x * getattr(below, name)
        assert getattr(ratio, name) == pytest.approx(wanted)
    wanted = by_y**2 * above.recipient_variance + by_x**2 * below.recipient_variance
    assert ratio.recipient_variance == pytest.approx(wanted)


def test_a_ratios_error_follows_the_units_of_its_two_columns():
    data = survey().assign(N=700, size=lambda d: (5 + d["w"]).mask(d.index % 3 == 0))

    def error(table):
        options = {"weights": "w", "k": 10, "selection": "independent", "on_infeasible": "knn"}
        result = bk.impute(table, ["y", "size"], ["v", "z"], rng=1, **options)
        return result.estimate("ratio", over="size", fpc="N").set_index("target")["se"]["y"]

    assert error(data.assign(y=8 * data["y"])) == pytest.approx(8 * error(data))
    assert error(data.assign(size=8 * data["size"])) == pytest.approx(error(data) / 8)


def test_a_quantiles_error_predicts_each_indicator_from_the_ten_nearest_respondents():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60)})
    data["y"] = (data["x"] + rng.normal(size=60)).mask(data.index < 15)
    result = bk.impute(data, "y", "x", k=4, selection="cube", on_infeasible="knn", rng=1)
    variable = CompletedTable(Columns(result.data, None), [record_of(result)]).column("y")
    found, pairs = NonlinearSample([variable], np.ones(60), np.arange(60)).donations(at_most(0.2))

    def share_below(row):
        apart = (data["x"][15:] - data["x"][row]).abs().drop(row, errors="ignore")
        return (data["y"][apart.nsmallest(10).index] <= 0.2).mean()

    donors = result.donors.set_index("recipient")["donor"][found.row]
    residuals = np.array([(data["y"][i] <= 0.2) - share_below(i) for i in donors])
    assert pairs.donor.tolist() == donors.tolist()
    assert found.prediction[:, 0] == pytest.approx([share_below(j) for j in donors.index])
    assert pairs.residual[:, 0] == pytest.approx(residuals)
    assert found.residual_variance[:, 0] == pytest.approx(residuals**2)


def imputed_noise(x, slopes, lacks):
    """For each row, u = P_MM⁻¹ β_M and the noise uᵀP x that its imputed predictors M bring."""
    inverse = np.linalg.inv(np.cov(x.T, ddof=0))
    u = np.zeros(x.shape)
    for row, own in enumerate(lacks):
        u[row, own] = np.linalg.solve(inverse[np.ix_(own, own)], slopes[own])
    return u, (u @ inverse * (x - x.mean(axis=0))).sum(axis=1)


@pytest.mark.parametrize("scale_by", [None, "size"])
def test_noise_is_balanced_as_far_as_the_predictors_recipients_are_the_targets(scale_by):
    data = survey().assign(size=lambda table: 1.0 + table.index % 3 * bool(scale_by))
    # All recipients of u lack y too, and a quarter of those of z.
    # Dropping some respondents moves their mean of v from that of all rows.
    data.loc[120:239, "z"] = np.nan
    data = data[(data.index < 300) | (data["v"] == 0)].reset_index(drop=True)
    data["y"] *= data["size"]
    steps = [bk.Step("u", "v"), bk.Step("z", "v"), bk.Step("y", NAMES, scale_by=scale_by)]
    options = {"weights": "w", "k": 20, "on_infeasible": "knn", "selection": "cube", "rng": 1}
    done = bk.complete(data, steps=steps, **options)
    receives = data["y"].isna().to_numpy()
    w = (data["w"] * data["size"]).to_numpy() * receives
    model = working_model(record_of(done).chain.runs[2], 0, done.data[["y"]].to_numpy())
    _, draws, variance = model.terms(0, w, w)

    x = done.data[NAMES].to_numpy()
    x = x - x[~receives].mean(axis=0)
    slopes = np.linalg.lstsq(x[~receives], (data["y"] / data["size"])[~receives])[0]
    u, noise = imputed_noise(x, slopes, data[NAMES].isna().to_numpy() & receives[:, None])
    left = np.sqrt(1 - np.average([1, 0, 0.25], weights=np.abs(u * slopes).sum(axis=0)))
    assert_near(draws, (left - 1) * w * noise)
    assert_near(variance, w**2 * (u @ slopes + (left * noise) ** 2))


@pytest.mark.parametrize(("respondents", "drawn"), [(0, True), (120, True), (150, False)])
def test_a_missing_predictor_adds_noise_only_if_respondents_seldom_lack_it(respondents, drawn):
    """It is missing for 60% of the recipients, and for so many of the 450 respondents."""
    data = survey()
    data.loc[150 : 149 + respondents, "u"] = np.nan
    result = bk.impute(data, "y", NAMES, distance="predictive", k=5, on_infeasible="knn", rng=1)
    model = working_model(record_of(result), 0, result.data[["y"]].to_numpy())
    variance = model.terms(0, np.ones(600), np.ones(600)).variance
    assert np.flatnonzero(variance).tolist() == list(range(90 * drawn))
