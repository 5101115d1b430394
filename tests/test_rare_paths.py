"""Behaviour that only wide tables, large files or a failing solver bring out."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.sparse import linalg

import bknn_opt as bk
from bknn_opt._engine import remedies
from bknn_opt._probabilities import newton
from bknn_opt._survey import borrowing

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def test_a_wide_table_keeps_the_sixty_predictors_most_correlated_with_the_target():
    rng = np.random.default_rng(0)
    y = rng.normal(size=400)
    slopes = np.where(np.arange(66) % 11 == 0, 0, rng.choice([-1, 1], 66))
    data = pd.DataFrame(y[:, None] * slopes + rng.normal(size=(400, 66))).add_prefix("x")
    data["x1"] = np.where(y > 1.3, "high", "low")
    data["y"] = np.where(data.index < 10, np.nan, y)
    (step,) = bk.complete(data, k=3, on_infeasible="knn", rng=1).steps
    assert step.auxiliaries == tuple(data.columns[np.flatnonzero(slopes)])


def test_a_filter_that_a_later_step_fills_is_refused_only_with_sweeps():
    data, names = oracles.random_survey(0, 60, 1)
    data["asked"] = np.where(data.index < 3, np.nan, 1)
    steps = [bk.Step("y", names, where="asked == 1"), bk.Step("asked", names)]
    options = {"steps": steps, "k": 3, "on_infeasible": "knn", "selection": "cube", "rng": 1}
    assert bk.complete(data, **options).data["asked"].notna().all()
    with pytest.raises(bk.InputError, match=r"step 1.*asked, which a later step fills"):
        bk.complete(data, sweeps=2, **options)


def out_of_reach():
    data = oracles.random_survey(0, 60, 1)[0].assign(c=np.arange(60) % 2)
    return data.assign(y=data["x0"].mask(data["x0"].rank() > 48))


@pytest.mark.parametrize("overall", [False, True])
def test_knn_gives_equal_probabilities_where_nothing_balances(overall):
    options = {"classes": "c", "overall": overall, "k": 4, "on_infeasible": "knn", "rng": 1}
    cells = bk.calibrate(out_of_reach(), "y", "x0", **options).probabilities
    assert cells["probability"].tolist() == [0.25] * 48


@pytest.mark.parametrize(("max_k", "k"), [(100, 10), (6, 6)])
def test_the_remedy_to_relax_a_large_class_names_its_k(monkeypatch, max_k, k):
    def offered():
        found = bk.diagnose(out_of_reach(), "y", "x0", max_k=max_k, rng=1).remedies
        return next(each.options for each in found if each.kind == "relax")

    assert offered() == {"on_infeasible": "relax"}
    monkeypatch.setattr(remedies, "_RELAX_VALUES", 0)
    assert offered() == {"on_infeasible": "relax", "k": k}


def test_under_a_cap_factors_find_the_same_psi_as_conjugate_gradients(mu, monkeypatch):
    def plan():
        return bk.calibrate(mu, "RMT85", oracles.MU_AUX, weights="w", max_uses=2, k=5, rng=1)

    expected = plan().probabilities
    monkeypatch.setattr(newton, "_DENSE_ROWS", 0)
    pd.testing.assert_frame_equal(plan().probabilities, expected, atol=1e-6)
    monkeypatch.setattr(linalg, "cg", lambda matrix, wanted, **how: (0 * wanted, 1))
    found = plan()
    assert found.classes["solver"].tolist() == ["newton"]
    pd.testing.assert_frame_equal(found.probabilities, expected, atol=1e-6)


def test_cvxpy_keeps_the_cap_without_balance_if_newton_stalls(request):
    def cells():
        options = {"weights": "w", "max_uses": 1, "k": 15, "on_infeasible": "knn", "rng": 1}
        return bk.calibrate(out_of_reach(), "y", "x0", **options).probabilities

    expected = cells()
    request.getfixturevalue("newton_is_cut_short")
    pd.testing.assert_frame_equal(cells(), expected, atol=1e-3)


def test_a_large_file_borrows_the_same_nearest_donors(monkeypatch):
    data = oracles.random_survey(0, 200, 1)[0]
    data["x0"] = 100 + 30 * data["x0"]
    data["c"] = data.index < 4
    data.loc[:3, "y"] = [1, np.nan, np.nan, np.nan]

    def plan():
        options = {"classes": "c", "min_donors": 3, "k": 4, "on_infeasible": "knn", "rng": 1}
        return bk.calibrate(data, "y", "x0", **options)

    everyone = plan()
    monkeypatch.setattr(borrowing, "_MOST_BORROWED", 0)
    nearby = plan()
    assert nearby.classes["donors"][1] <= 13 < everyone.classes["donors"][1]
    assert nearby.probabilities["donor"].tolist() == everyone.probabilities["donor"].tolist()


def test_parts_with_many_decimals_are_shared_out_unrounded():
    shares = np.random.default_rng(0).random((12, 3))
    data = pd.DataFrame(shares, columns=["a", "b", "c"]).assign(x=np.arange(12) // 2)
    data["total"] = shares.sum(axis=1)
    data.loc[[1, 5], ["a", "b"]] = np.nan
    done = bk.impute(data, ["a", "b", "c"], "x", parts_of="total", balance_on=[], k=1, rng=1).data
    for row in (1, 5):
        wanted = shares[row - 1, :2] / shares[row - 1, :2].sum() * shares[row, :2].sum()
        assert done.loc[row, ["a", "b"]].tolist() == pytest.approx(wanted)


def test_a_quantile_is_exact_in_a_census_and_has_no_interval_in_one_row():
    data = pd.DataFrame({"x": np.arange(9) % 3, "y": np.arange(9.0), "N": 9})
    result = bk.impute(data.assign(g=data.index == 0), "y", "x", rng=1)
    figures = ["estimate", "se", "low", "high"]
    assert result.estimate("median", fpc="N").loc[0, figures].tolist() == [4, 0, 4, 4]
    alone = result.estimate("median", by="g").loc[1, figures].tolist()
    assert alone == pytest.approx([0, np.nan, np.nan, np.nan], nan_ok=True)


def test_the_quantile_of_a_fixed_ratio_has_the_error_of_complete_data():
    size = np.random.default_rng(0).permutation(80) + 1.0
    full = pd.DataFrame({"x": np.arange(80) % 5, "size": size, "y": 3 * size})
    gappy = full.assign(y=full["y"].mask(full.index % 3 == 0))
    found, wanted = (
        bk.impute(each, "y", "x", scale_by="size", balance_on=[], k=3, rng=1).estimate("median")
        for each in (gappy, full)
    )
    figures = ["estimate", "se", "low", "high"]
    pd.testing.assert_frame_equal(found[figures], wanted[figures])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": ["r0"], "replicate_method": "jk1"}, "two columns or more"),
        ({"replicates": ["r0", "r1"], "replicate_method": "brr", "fay": 0.5}, "goes only with"),
        ({"replicates": ["r0", "r1"], "replicate_method": "fay", "fay": 1}, "Fay's coefficient"),
        ({"replicate_scale": 0.5}, "no use without replicates"),
        ({"statistic": "ratio", "over": "name"}, "does not hold numbers"),
    ],
)
def test_a_request_whose_parts_do_not_fit_is_refused(options, message):
    data = pd.DataFrame({"x": range(6), "y": range(6), "r0": 1.0, "r1": 1.0, "name": "a"})
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, "y", "x", rng=1).estimate(**options)


def test_steps_with_different_weights_give_no_estimate():
    data, names = oracles.random_survey(0, 40, 1)
    data["z"] = data["y"]
    steps = [bk.Step("y", names, weights="w"), bk.Step("z", names)]
    done = bk.complete(data, steps=steps, k=3, on_infeasible="knn", selection="cube", rng=1)
    with pytest.raises(bk.InputError, match="different weights"):
        done.estimate()
