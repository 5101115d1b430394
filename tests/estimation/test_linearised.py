"""The linearised values, against the manual's formulas worked out without the package."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk


def test_a_small_case_worked_by_hand():
    # Too few respondents for a slope: m is the mean of the others, and h is 0.
    data = pd.DataFrame(
        {
            "x": [0, 10, 20, 0, 0, 20],
            "y": [3, 6, 12, None, None, None],
            "w": [1, 2, 4, 3, 5, 8],
            "g": [0, 1, 1, 1, 0, 1],
        }
    )
    z = bk.impute(data, "y", "x", weights="w", k=1, rng=1).linearised(by="g")
    assert z["z_y_1"].tolist() == pytest.approx([3 * (3 - 9), 6, 12 + 8 / 4 * (12 - 4.5), 7, 0, 7])
    assert z["z_y_0"].tolist() == pytest.approx([3 + 5 * (3 - 9), 0, 0, 0, 7, 0])


def survey(gaps):
    rng, n = np.random.default_rng(0), 160
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["u", "v"])
    data = data.assign(w=rng.uniform(1, 9, n), c=np.arange(n) % 2, N=400)
    data["g"] = data["u"] + rng.normal(size=n) > 0
    for name, slope in (("a", 3), ("b", -2)):
        y = 10 + slope * data["u"] + data["v"] ** 2 + rng.normal(size=n)
        data[name] = y.mask(rng.random(n) < 0.2)
    data["v"] = data["v"].mask(rng.random(n) < gaps)
    return data


def prediction(rows, respondents, target, names, row):
    """m at a row, left out of its own fit, and the linear fit there."""
    others = respondents.drop(row, errors="ignore")
    x = rows[names].assign(constant=1.0)
    fitted = x @ np.linalg.lstsq(x.loc[others], rows[target][others])[0]
    offsets = (rows.loc[others, names] - rows.loc[row, names]).to_numpy()
    distances = (offsets @ np.linalg.inv(rows[names].dropna().cov()) * offsets).sum(axis=1)
    near = others[np.argsort(distances)[:10]]
    linear = x.loc[row] @ np.linalg.lstsq(x.loc[respondents], rows[target][respondents])[0]
    return fitted[row] + (rows[target] - fitted)[near].mean(), linear


def by_the_manual(data, result, target, balanced):
    """d·z of the total over the domain g, each class's rounding, and the nonresponse variance."""
    d, delta, y = data["w"], data["g"].astype(float), data[target]
    donors = result.donors.set_index("recipient")["donor"]
    psi = result.plan.probabilities.set_index("recipient")
    dz, rounding, nonresponse = (d * delta * y).fillna(0), {}, 0.0
    for label, rows in data.groupby("c"):
        respondents = rows.dropna(subset=["u", "v", target]).index
        recipients = rows.index[rows[target].isna() & ~rows.get(f"{target}_skipped", np.False_)]
        mean = np.average(delta[recipients], weights=d[recipients]) * balanced
        given, terms, left = pd.Series(0.0, rows.index), [], 0.0
        for j in recipients:
            names, i = rows.loc[j, ["u", "v"]].dropna().index.tolist(), donors[j]
            (m_j, own), (m_i, theirs) = (
                prediction(rows, respondents, target, names, row) for row in (j, i)
            )
            terms.append(d[j] * (delta[j] - mean) * (theirs - own))
            left += d[j] * mean * (theirs - own)
            dz[j] = d[j] * delta[j] * m_j + terms[-1]
            given[i] += d[j] * delta[j] * (y[i] - m_i)
            for each in psi.loc[[j]].itertuples() if delta[j] else ():
                m = prediction(rows, respondents, target, names, each.donor)[0]
                nonresponse += d[j] ** 2 * each.probability * (y[each.donor] - m) ** 2
        dz[rows.index] += given
        rounding[label] = left
        nonresponse += (given**2).sum() + np.square(terms).sum()
    return dz, rounding, nonresponse


@pytest.mark.filterwarnings("ignore::bknn_opt.IncompleteDataWarning")
@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("targets", [["a"], ["a", "b"]])
def test_z_of_a_weighted_domain_follows_the_manual(targets, gaps):
    data = survey(gaps)
    options = {"weights": "w", "classes": "c", "selection": "cube", "rng": 1}
    result = bk.impute(data, targets, ["u", "v"], **options)
    totals, means = result.linearised("total", by="g"), result.linearised("mean", by="g")
    for target in targets:
        expected, rounding, _ = by_the_manual(data, result, target, balanced=True)
        z = totals[f"z_{target}_True"]
        for label, rest in (data["w"] * z - expected).groupby(data["c"]):
            (row,) = rest.index[rest.abs() > 1e-8]
            assert np.isnan(data[target][row])
            assert rest[row] == pytest.approx(rounding[label])
        weight = data["w"] * data["g"]
        centred = z - data["g"] * np.average(result.data[target], weights=weight)
        np.testing.assert_allclose(means[f"z_{target}_True"], centred / weight.sum(), atol=1e-12)


@pytest.mark.filterwarnings("ignore::bknn_opt.IncompleteDataWarning")
def test_without_full_balance_the_error_keeps_the_whole_mismatch_and_the_nonresponse():
    data = survey(0.15)
    options = {"weights": "w", "classes": "c", "balance_on": "u", "selection": "cube", "k": 4}
    result = bk.impute(data, ["a", "b"], ["u", "v"], rng=1, **options)
    table = result.estimate(fpc="N", by="g").set_index(["target", "domain"])
    for target in "ab":
        dz, _, nonresponse = by_the_manual(data, result, target, balanced=False)
        variance = 0.6 * 160 * dz.var() + 0.4 * nonresponse
        assert table["se"][target, True] == pytest.approx(np.sqrt(variance))


def test_skipped_cells_are_no_respondents_of_the_prediction():
    data = survey(0).assign(a_skipped=lambda d: d.index % 5 == 0)
    data["a"] = data["a"].mask(data["a_skipped"])
    data.attrs["skipped"] = {"a": "a_skipped"}
    options = {"weights": "w", "classes": "c", "balance_on": "u", "selection": "cube"}
    result = bk.impute(data, ["a", "b"], ["u", "v"], rng=1, **options)
    dz = data["w"] * result.linearised(by="g")["z_a_True"]
    expected = by_the_manual(data, result, "a", balanced=False)[0]
    np.testing.assert_allclose(dz, expected, atol=1e-9)


@pytest.mark.parametrize("balance_on", [["u", "v"], ["u"]])
def test_under_overall_balance_the_rounding_of_classes_cancels(balance_on):
    data = survey(0)
    options = {"weights": "w", "classes": "c", "overall": True, "selection": "cube", "rng": 1}
    result = bk.impute(data, "a", ["u", "v"], balance_on=balance_on, **options)
    balanced = len(balance_on) == 2
    expected, rounding, _ = by_the_manual(data, result, "a", balanced)
    rest = data["w"] * result.linearised(by="g")["z_a_True"] - expected
    recipients = data[data["a"].isna()]
    inside = recipients["w"] * recipients["g"]
    shares = inside.groupby(recipients["c"]).sum() / recipients.groupby("c")["w"].sum()
    # A class keeps what its share of the domain adds to the whole's. One row takes the remainder.
    pooled = pd.Series(rounding) / shares * inside.sum() / recipients["w"].sum()
    kept = pd.Series(rounding) - pooled
    taken = rest.groupby(data["c"]).sum() - kept
    assert sorted(taken, key=abs) == pytest.approx([0, pooled.sum()], abs=1e-8)
    assert (pooled.abs() > 1e-3).all() == balanced


def test_steps_that_fill_one_column_are_not_balanced_together():
    data = survey(0).assign(first=lambda d: d.index < 80)
    steps = [bk.Step("a", ["u", "v"], where=where) for where in ("first", "not first")]
    options = {"classes": "c", "overall": True, "selection": "cube", "k": 20, "rng": 1}
    z = bk.complete(data, steps=steps, **options).linearised(by="first")
    assert z["z_a_True"].ne(0).equals(data["first"])
    assert z["z_a_False"].ne(0).equals(~data["first"])


def with_binary_predictors():
    rng, n = np.random.default_rng(0), 600
    x = pd.DataFrame(rng.integers(0, 2, (n, 6)).astype(float)).add_prefix("x")
    y = (x @ [1, 1, 1, 1, 1, 1] + 0.3 * rng.normal(size=n)).mask(np.arange(n) % 10 == 0)
    return x.assign(y=y, w=rng.uniform(1, 3, n), g=x["x0"] == 1), list(x)


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_matching_on_a_prediction_adds_the_error_of_its_slopes():
    data, names = with_binary_predictors()
    result = bk.impute(data, "y", names, weights="w", distance="predictive", k=12, rng=1)
    cells = result.plan.probabilities
    cells = cells[data["g"].to_numpy()[cells["recipient"]]]
    apart = -oracles.weighted_gap(data, names, cells)
    x, y = (each - each.mean() for each in (data.dropna()[names], data["y"].dropna()))
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    wanted = x @ np.linalg.solve(x.T @ x, apart) * residuals
    # Outside the domain, a respondent that is on none of its lists has no other term.
    idle = x.index[~data["g"][x.index] & ~x.index.isin(cells["donor"])]
    found = (data["w"] * result.linearised(by="g")["z_y_True"])[idle]
    assert len(idle) > 50
    # The package's fit has a slight ridge penalty.
    assert np.linalg.norm(found - wanted[idle]) < 0.05 * np.linalg.norm(wanted[idle])


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_matching_on_the_columns_adds_no_error_of_slopes():
    data, names = with_binary_predictors()
    data.loc[[1, 2, 3], "x1"] = np.nan
    steps = [bk.Step("x1", "x2"), bk.Step("y", names, balance_on=[], k=12)]
    done = bk.complete(data, steps=steps, weights="w", rng=1)
    idle = data["y"].notna() & ~data["g"] & ~data.index.isin(done.ledger["donor"])
    assert (done.linearised(by="g", columns="y")["z_y_True"][idle] == 0).all()
