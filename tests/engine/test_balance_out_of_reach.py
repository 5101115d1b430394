"""The fallbacks and the remedy for recipients that lie above all donors."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._engine import remedies

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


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


def test_cvxpy_keeps_the_cap_without_balance_if_newton_stalls(request):
    def cells():
        options = {"weights": "w", "max_uses": 1, "k": 15, "on_infeasible": "knn", "rng": 1}
        return bk.calibrate(out_of_reach(), "y", "x0", **options).probabilities

    expected = cells()
    request.getfixturevalue("newton_is_cut_short")
    pd.testing.assert_frame_equal(cells(), expected, atol=1e-3)
