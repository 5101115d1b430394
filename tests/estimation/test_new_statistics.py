"""A statistic that the package lacks needs only its own class, under any design and imputation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk
from bknn_opt._estimation import request
from bknn_opt._estimation.design import read_design
from bknn_opt._estimation.influence import Influence, LinearSample, NonlinearSample, delta_method
from bknn_opt._estimation.replicates import Replicates
from bknn_opt._estimation.statistics import REGISTRY, Statistic
from bknn_opt._estimation.variables import CompletedTable
from bknn_opt._results.estimates import Estimates
from bknn_opt._table.columns import Columns

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


class Line(Statistic):
    """The regression of the target on x, for complete data."""

    sample = LinearSample
    labels = ("term",)
    other_columns = ("x",)

    def terms(self, variables):
        return [{"term": "intercept"}, {"term": "x"}]

    def name_of(self, term):
        return term["term"]

    def influence(self, sample):
        y, x = (each[:, 0] for each in sample.y)
        x = np.column_stack([np.ones(len(x)), x])
        weighted = x * sample.weights[:, None]
        inverse = np.linalg.inv(weighted.T @ x)
        beta = inverse @ weighted.T @ y
        yield Influence.observed(beta, (weighted * (y - x @ beta)[:, None]) @ inverse)


class Contrasts(Statistic):
    """The mean of the target less that of x, and twice the mean of the target."""

    sample = LinearSample
    labels = ("term",)
    other_columns = ("x",)

    def terms(self, variables):
        return [{"term": "difference"}, {"term": "double"}]

    def influence(self, sample):
        means = [sample.total(variable).over(sample.size) for variable in (0, 1)]
        jacobian = np.array([[1.0, -1], [2, 0]])
        yield delta_method(jacobian @ [each.estimate.item() for each in means], jacobian, means)


class MeanSquare(Statistic):
    sample = NonlinearSample

    def influence(self, sample):
        yield sample.total(np.square).over(sample.size)


@pytest.fixture
def registered(monkeypatch):
    added = {"line": Line, "contrasts": Contrasts, "mean_square": MeanSquare}
    monkeypatch.setattr(request, "STATISTICS", (*request.STATISTICS, *added))
    for name, statistic in added.items():
        monkeypatch.setitem(REGISTRY, name, statistic)


def survey():
    """Three strata, each with 40 of its 100 clusters, of two rows each."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=240), "w": rng.uniform(1, 4, 240), "N": 100})
    data["y"] = 5 + 2 * data["x"] + rng.normal(size=240)
    return data.assign(s=data.index // 80, c=data.index // 2, odd=data.index % 2)


def sandwich(data, inside):
    """Weighted least squares in a domain, and its sandwich covariance."""
    w = (data["w"] * inside).to_numpy()
    slope, intercept = np.polyfit(data["x"], data["y"], 1, w=np.sqrt(w))
    x = np.column_stack([np.ones(len(data)), data["x"]])
    e = (data["y"] - intercept - slope * data["x"]).to_numpy()
    scores = pd.DataFrame(x * (w * e)[:, None]).groupby([data["s"], data["c"]]).sum()
    meat = sum((1 - 0.4) * 40 * each.cov().to_numpy() for _, each in scores.groupby("s"))
    bread = np.linalg.inv(x.T @ (x * w[:, None]))
    return np.array([intercept, slope]), bread @ meat @ bread


def line_of(data):
    variables = [CompletedTable(Columns(data, None), []).column(name) for name in ("y", "x")]
    sample = LinearSample(variables, data["w"].to_numpy(), np.arange(len(data)))
    (influence,) = Line(request.Request()).influence(sample)
    return influence


def test_the_names_in_the_help_are_those_of_the_registry():
    assert tuple(REGISTRY) == request.STATISTICS


@pytest.mark.usefixtures("registered")
def test_a_vector_statistic_of_a_complete_file_has_a_row_for_each_domain_and_term():
    data = survey()
    estimates = Estimates(data, Columns(data, None), "w", runs=[])
    table = estimates.table(["y"], request.Request("line", "s", "c", "N", by="odd"))
    assert table["term"].tolist() == ["intercept", "x"] * 2
    for odd, found in table.groupby("domain"):
        beta, covariance = sandwich(data, data["odd"] == odd)
        se = np.sqrt(covariance.diagonal())
        assert found["estimate"].tolist() == pytest.approx(beta)
        assert found["se"].tolist() == pytest.approx(se)
        assert found["naive_se"].tolist() == pytest.approx(se)
        assert found["high"].tolist() == pytest.approx(beta + stats.t.ppf(0.975, 117) * se)
    z = estimates.linearised(["y"], request.Request("line"))
    assert list(z) == ["z_y_intercept", "z_y_x"]
    assert z.mul(data["w"], axis=0).to_numpy() == pytest.approx(line_of(data).values)


def test_a_design_gives_the_covariance_of_the_terms():
    data = survey()
    design = read_design(Columns(data, None), ("s",), ("c",), "N")
    assert design.covariance(line_of(data).values) == pytest.approx(sandwich(data, 1)[1])


def test_a_design_cut_to_some_rows_gives_the_covariance_of_all():
    data = survey()
    design = read_design(Columns(data, None), ("s",), ("c",), "N")
    rows = np.array([0, 1, 5, 90, 200])
    values = line_of(data).values * np.isin(data.index, rows)[:, None]
    assert design.at(rows).covariance(values[rows]) == pytest.approx(design.covariance(values))


def test_replicates_give_the_covariance_of_the_terms():
    values = line_of(survey()).values
    change = np.random.default_rng(1).choice([-1.0, 1.0], (240, 8))
    deviations = change.T @ values
    design = Replicates.of(change, np.full(8, 1 / 8))
    assert design.covariance(values) == pytest.approx(deviations.T @ deviations / 8)
    assert design.variance(values) == pytest.approx((deviations**2).mean(axis=0))


def imputed():
    data = survey()
    data["y"] = data["y"].mask(data.index % 4 == 0)
    options = {"k": 10, "selection": "cube", "on_infeasible": "relax", "rng": 1}
    return bk.complete(data, steps=[bk.Step("y", "x")], weights="w", **options)


@pytest.mark.usefixtures("registered")
def test_a_function_of_totals_inherits_their_allowance_for_imputation():
    done = imputed()
    difference, _ = done.estimate("contrasts", columns="y").itertuples()
    z = done.linearised("mean", columns=["y", "x"]).mul(done.data["w"], axis=0)
    assert difference.se == pytest.approx(np.sqrt(240 * (z["z_y"] - z["z_x"]).var()))
    assert difference.se > difference.naive_se

    design = {"columns": "y", "strata": "s", "clusters": "c", "fpc": "N"}
    figures = ["estimate", "se", "naive_se", "low", "high"]
    double = done.estimate("contrasts", **design)[figures].iloc[1]
    mean = done.estimate("mean", **design)[figures].iloc[0]
    assert double.tolist() == pytest.approx((2 * mean).tolist())


@pytest.mark.usefixtures("registered")
def test_a_nonlinear_function_is_predicted_by_its_mean_over_nearby_respondents():
    done = imputed()
    x, w = (done.data[name].to_numpy() for name in ("x", "w"))
    square = done.data["y"].to_numpy() ** 2
    respondents = np.flatnonzero(np.arange(240) % 4)

    def predicted(row):
        others = respondents[respondents != row]
        return square[others[np.argsort(np.abs(x[others] - x[row]))[:10]]].mean()

    values = w * square
    for recipient in range(0, 240, 4):
        (donor,) = respondents[square[respondents] == square[recipient]]
        values[recipient] = w[recipient] * predicted(recipient)
        values[donor] += w[recipient] * (square[donor] - predicted(donor))
    mean = np.average(square, weights=w)
    found = done.estimate("mean_square", columns="y").iloc[0]
    assert found["estimate"] == pytest.approx(mean)
    assert found["se"] == pytest.approx(np.sqrt(240 * np.var(values - mean * w, ddof=1)) / w.sum())
