"""What predictive distance matches and balances on, seen through models with known answers."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._survey.build import build_survey

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


class Line:
    """Least squares."""

    def fit(self, x, y):
        self.slopes = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]).astype(float), y)[0]

    def predict(self, x):
        return self.slopes[0] + x @ self.slopes[1:]


class Shares:
    """A classifier that predicts the shares it was fitted to."""

    def fit(self, x, y):
        self.shares = np.bincount(y) / len(y)

    def predict(self, x):
        return np.full(len(x), self.shares.argmax())

    def predict_proba(self, x):
        return np.tile(self.shares, (len(x), 1))


def impute(data, auxiliaries="x", **options):
    options = {"distance": Line(), "k": 2, "on_infeasible": "knn", "selection": "cube"} | options
    return bk.impute(pd.DataFrame(data), "y", auxiliaries, rng=1, **options)


def test_an_amount_is_balanced_in_its_own_units_and_matched_in_standard_deviations():
    x = np.arange(30.0)
    y = pd.Series(100 + 7 * x).mask(np.isin(x, [4, 11]))
    result = impute({"x": x, "y": y})
    assert result.balance["variable"].tolist() == ["predicted y"]
    assert result.balance["wanted"][0] == pytest.approx(200 + 7 * 15, rel=1e-4)
    distances = result.plan.probabilities["distance"].to_numpy()
    assert distances == pytest.approx(7 / y.std(ddof=0), rel=1e-3)


def test_a_date_is_predicted_in_days():
    x = np.arange(30)
    y = pd.Series(pd.Timestamp("1970-01-01") + pd.to_timedelta(3 * x, "D")).mask(x == 10)
    assert impute({"x": x, "y": y}).balance["wanted"][0] == pytest.approx(30, rel=1e-4)


def levels(count):
    """Level number i is held by 5 + i respondents, and a last row is missing."""
    x = np.repeat([f"v{i}" for i in range(count)], 5 + np.arange(count))
    return pd.DataFrame({"x": [*x, x[-1]], "y": [*x, None]})


@pytest.mark.parametrize(("count", "shown"), [(2, 1), (3, 3), (8, 8), (9, 8)])
def test_the_commonest_eight_levels_are_balanced_and_one_of_two(count, shown):
    table = impute(levels(count)).balance
    assert table["variable"].tolist() == [f"predicted y=v{count - 1 - i}" for i in range(shown)]
    assert table["wanted"].tolist() == pytest.approx([1] + [0] * (shown - 1), abs=0.25)


@pytest.mark.parametrize(("count", "dimensions"), [(2, 1), (3, 2), (6, 5), (7, 5)])
def test_levels_are_matched_along_their_five_leading_axes(count, dimensions):
    data = levels(count)
    data = pd.concat([data] * 4, ignore_index=True)
    survey = build_survey(data, bk.Step("y", "x", distance=Line(), rng=1))
    dummies = pd.get_dummies(data["x"], drop_first=count == 2).astype(float)
    leading = np.linalg.eigvalsh(dummies.cov())[::-1][:dimensions]
    assert [each.values.var(ddof=1) for each in survey.matching.variables] == pytest.approx(
        leading, rel=1e-3
    )


def test_a_classifier_may_predict_up_to_fifty_values():
    def data(count):
        return {"x": np.arange(151.0), "y": [*(np.arange(150) % count), np.nan]}

    wanted = impute(data(50), distance=Shares()).balance["wanted"][0]
    assert wanted == pytest.approx(24.5, abs=4)
    with pytest.raises(bk.InputError, match="is a classifier, but 'y' holds amounts"):
        impute(data(51), distance=Shares())


def test_a_classifier_is_not_fitted_to_a_single_level():
    class Unfit(Shares):
        def fit(self, x, y):
            raise AssertionError

    data = {"x": np.arange(9.0), "y": [*"aaaaaaaa", None]}
    assert impute(data, distance=Unfit()).balance["wanted"].tolist() == [1]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda x: np.append(np.nan, x[1:, 0]), "one finite number for each row"),
        (lambda x: np.ones(len(x) + 1), "one finite number for each row"),
        (lambda x: float("no number"), "could not predict 'y'"),
    ],
)
def test_a_model_that_gives_no_predictions_is_refused(answer, message):
    model = Line()
    model.predict = answer
    with pytest.raises(bk.InputError, match=message):
        impute({"x": np.arange(9.0), "y": [*range(8), np.nan]}, distance=model)


@pytest.mark.parametrize(("count", "predicts"), [(1, False), (2, True), (100, True), (101, False)])
def test_a_class_column_of_up_to_a_hundred_levels_predicts_too(count, predicts):
    row = np.arange(303)
    data = pd.DataFrame({"x": row * 1.0, "c": row % count, "y": np.where(row, row, np.nan)})
    survey = build_survey(data, bk.Step("y", "x", classes="c", distance="predictive", rng=1))
    assert survey.matching.predictors == ("x", "c")[: 1 + predicts]


@pytest.mark.parametrize(
    ("auxiliaries", "warned"),
    [(["x"], True), (["x", "w"], True), (["w"], False), (["x", "z"], False)],
)
def test_a_weight_is_a_known_auxiliary_only_if_it_is_the_only_one(auxiliaries, warned):
    row = np.arange(20.0)
    data = pd.DataFrame({"x": row, "y": row, "z": row % 3, "w": 1 + row})
    data.loc[0, ["x", "y"]] = np.nan
    data.loc[1, "x"] = np.nan
    text = " ".join(map(str, impute(data, auxiliaries, weights="w").warnings))
    assert ("No auxiliary is known for 1 recipient (0)" in text) == warned


def test_a_weight_predicts_by_its_inverse():
    w = np.linspace(0.2, 3, 30)
    y = np.where(np.arange(30) == 7, np.nan, 6 / w)
    wanted = impute({"w": w, "y": y}, "w", weights="w").balance["wanted"][0]
    assert wanted == pytest.approx(6, rel=1e-4)


def test_rows_out_of_scope_leave_the_predictions_alone():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
    data["y"] = (data["y"] + 3 * data["x"]).mask(data.index < 5)
    other = data.copy()
    other.loc[30:] += 9
    options = {"distance": "predictive", "exclude": list(range(30, 40))}
    wanted = [impute(each, **options).balance["wanted"][0] for each in (data, other)]
    assert wanted[0] == pytest.approx(wanted[1])
