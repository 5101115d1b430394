"""How a rounding study spends its time, on a clock that only the draws move."""

from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import event
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt._engine import run as engine
from bknn_opt._survey.build import build_survey
from bknn_opt.study import _rounding, _rounding_budget
from bknn_opt.study._rounding_budget import Clock

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Each draw in each class takes a second, or what `costs` says for its selection."""
    clock = SimpleNamespace(now=0.0, costs={})
    clock.time = lambda: clock.now

    def draw(plan, step, n=1, first=0):
        clock.now += n * len(plan.records) * clock.costs.get(step.selection, 1)
        return engine.draw(plan, step, n, first)

    monkeypatch.setattr(_rounding_budget, "time", clock)
    monkeypatch.setattr(_rounding_budget, "engine", SimpleNamespace(draw=draw))
    return clock


def classes(n):
    return in_classes(**{f"c{place}": line([0, 4], [1]) for place in range(n)})


def study(data, **options):
    options = {"classes": "c", "k": "auto", "tolerances": 9, "rng": 1} | options
    return bk.study.rounding(data, "y", "x", **options)


@pytest.mark.parametrize("options", [{}, {"k": [1, 2]}, {"tolerances": [9, 8, 7]}], ids=str)
def test_every_row_is_filled_within_the_limit_and_most_of_it_is_used(clock, options):
    found = study(classes(1), time_limit=200, **options)
    assert 140 < clock.now <= 200
    assert found.table["variance"].notna().all()
    assert set(found.table["seconds"]) == {1}
    assert found.notes == ()


@pytest.mark.parametrize("time_limit", [None, 1000])
def test_with_time_enough_every_draw_is_made(time_limit):
    assert set(study(classes(1), time_limit=time_limit, draws=15).table["draws"]) == {15}


def test_what_the_quick_methods_leave_goes_to_the_slow_ones(clock):
    clock.costs = dict.fromkeys(["independent", "cube", "lottery", "auto"], 0.001)
    assert study(classes(1), time_limit=40, draws=50).table["draws"].tolist() == [50] * 5 + [29]


def test_calibration_counts_against_the_limit(clock, monkeypatch):
    calibrate = _rounding.calibrate_or_raise

    def slowly(survey):
        clock.now += 100
        return calibrate(survey)

    monkeypatch.setattr(_rounding, "calibrate_or_raise", slowly)
    assert study(classes(1), time_limit=200).notes == ()
    assert 170 < clock.now <= 200
    found = study(classes(1), time_limit=50)
    assert found.table.set_index("method")["draws"].loc[lambda n: n > 0].to_dict() == {
        "cube, LP": 2
    }
    assert "no room for the lottery" in found.notes[0]
    assert "The study took 102.00 s, over its time limit of 50 s." in found.summary()
    assert found.recommendations["method"].tolist() == ["cube, LP"]


def test_a_slow_start_of_a_worker_does_not_cost_a_quick_method_its_draws(clock, monkeypatch):
    draw = _rounding_budget.engine.draw
    waits = [15]

    def slow_at_first(*given, **named):
        clock.now += waits.pop() if waits else 0
        return draw(*given, **named)

    monkeypatch.setattr(_rounding_budget.engine, "draw", slow_at_first)
    table = study(classes(1), time_limit=400, draws=5).table
    assert set(table["draws"]) == {5}


def test_a_frontier_stops_when_its_time_is_up(clock, monkeypatch):
    sweep = _rounding._rounding_frontier.sweep

    def slowly(*given):
        found = sweep(*given)
        clock.now += 100
        return found

    monkeypatch.setattr(_rounding._rounding_frontier, "sweep", slowly)
    found = study(classes(3), time_limit=200, draws=2)
    assert "the time or the work ran out in 2 classes" in found.notes[0]
    assert found.frontier["departure"].tolist() == pytest.approx([0, 1 / 12])
    assert not found.frontier["proved"].any()


def test_a_method_that_departs_from_psi_shows_no_variance_from_under_ten_draws(clock):
    clock.costs = {"exact": 10}
    found = study(classes(1), time_limit=100)
    table = found.table.set_index("method")
    assert table.index[table["variance"].isna()].tolist() == ["exact, 9"]
    assert table["draws"]["exact, 9"] == 2
    assert "A draw takes: exact, 9: 10 s." in found.summary()
    enough = study(classes(1), time_limit=100, draws=4)
    assert enough.table["variance"].notna().all()
    assert "Too slow" not in enough.summary()


@pytest.mark.parametrize(("time_limit", "draws"), [(140, 0), (200, 10)])
def test_a_pilot_spares_draws_that_would_overrun(clock, time_limit, draws):
    clock.costs = dict.fromkeys(["independent", "cube", "lottery", "auto"], 0.001)
    table = study(classes(14), time_limit=time_limit, draws=10).table.set_index("method")
    assert table["draws"][["cube, LP", "exact, 9"]].tolist() == [10, draws]
    assert table["seconds"]["exact, 9"] == pytest.approx(14)
    assert clock.now <= time_limit


@pytest.mark.parametrize(
    ("time_limit", "lottery", "exact"), [(None, 0.5, 0.5), (600, 0.5, 0.5), (3, 0.3, 0.004)]
)
def test_work_limits_fit_the_time_and_are_in_the_flags(clock, time_limit, lottery, exact):
    clock.costs = dict.fromkeys(["independent", "cube", "lottery", "auto", "exact"], 0.001)
    found = study(classes(3), time_limit=time_limit, draws=2)
    assert found.table["work_limit"][3:].tolist() == [lottery, 2, exact]
    assert found._flags[5].endswith(f"--work-limit {exact}")


def test_the_clock_stops_while_a_kernel_compiles(clock):
    timer = Clock(10, started=-1, reserve=2)
    with timer.watching(), event.trigger_event("numba:compile"):
        with event.trigger_event("numba:compile"):
            clock.now += 5
        clock.now += 15
    assert (timer.elapsed, timer.left) == pytest.approx((1, 6.2))
    assert timer.remarks() == [
        "Compiling took another 20 s, which the time limit does not count. Later runs skip it."
    ]


@pytest.mark.parametrize(("size", "parts"), [(2, [2, 3]), (1, [2, 6]), (3, [1, 2]), (99, [1, 1])])
def test_classes_are_split_evenly_and_each_part_keeps_a_donor(size, parts):
    data = in_classes(a=line([0, 9], [1, 2, 3, 4]), b=line(range(7), np.arange(6) + 0.5))
    groups = _rounding._split(
        build_survey(data, bk.Step("y", "x", classes="c", rng=1)), size
    ).active
    for name, count in zip("ab", parts, strict=True):
        own = [each for each in groups if set(data["c"][each.rows]) == {name}]
        assert len(own) == count
        assert np.ptp([len(each.recipients) for each in own]) <= 1
        assert np.ptp([each.n_donors for each in own]) <= 1
    assert len(groups) == sum(parts)
