"""Which way of selecting serves a class, with how much work, and what it reports."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._selection import exact, lottery, methods

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


@pytest.fixture(scope="module")
def plan():
    """Six recipients."""
    data, names = oracles.random_survey(0, 20, 1)
    return bk.calibrate(data, "y", names, weights="w", k=4, on_infeasible="relax", rng=1)


@pytest.mark.parametrize(
    ("selection", "limit", "calls"),
    [("auto", 6, [(0.3, False)]), ("auto", 5, []), ("exact", 0, [(3, True)]), ("cube", 6, [])],
)
def test_auto_repairs_up_to_the_limit_with_a_tenth_of_the_work(
    plan, monkeypatch, selection, limit, calls
):
    seen = []

    def repair(cells, psi, slots, *, work_limit, best_effort, **others):
        seen.append((round(work_limit, 9), best_effort))
        return exact.Repair(slots, "met", True)

    monkeypatch.setattr(methods, "repair", repair)
    result = plan.draw(selection=selection, exact_limit=limit, work_limit=3, rng=1)
    assert seen == calls
    assert result.classes["method"][0] == ("exact" if selection == "exact" else "cube")


@pytest.mark.parametrize(("limit", "whole", "work"), [(6, True, 0.04), (5, False, 0.002)])
def test_a_lottery_that_only_lands_a_flight_gets_a_twentieth_of_the_work(
    plan, monkeypatch, limit, whole, work
):
    seen = []
    build = lottery.build
    monkeypatch.setattr(lottery, "build", lambda *given: seen.append(given[-1]) or build(*given))
    result = plan.draw(selection="lottery", exact_limit=limit, work_limit=0.04, rng=1)
    assert result.lottery["exact"].tolist() == [whole]
    assert seen == pytest.approx([work])


def test_auto_says_exact_where_it_changed_a_donor(plan, monkeypatch):
    def repair(cells, psi, slots, **options):
        return exact.Repair(np.append((slots[:2] + 1) % 4, slots[2:]), "met", True)

    monkeypatch.setattr(methods, "repair", repair)
    table = plan.draw(selection="auto", rng=1).classes
    assert (table["method"][0], table["changed"][0]) == ("exact", 2)


def test_under_a_cap_auto_is_the_cube_so_that_donors_follow_psi(mu, monkeypatch):
    monkeypatch.setattr(methods, "repair", None)
    plan = bk.calibrate(mu, "RMT85", oracles.MU_AUX, k=5, max_uses=2, rng=1)
    auto = plan.draw(exact_limit=1000, rng=1)
    pd.testing.assert_frame_equal(auto.donors, plan.draw(selection="cube", rng=1).donors)
