"""How a rounding study spends its time, on a clock that only the draws move."""

from types import SimpleNamespace

import numpy as np
import pytest
from tiny import in_classes, line

import bknn_opt as bk
from bknn_opt._engine import run as engine
from bknn_opt.study import _rounding, _rounding_rows

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture(autouse=True)
def a_second_a_class(monkeypatch):
    """Each draw in each class takes a second."""
    clock = SimpleNamespace(now=100.0)
    clock.perf_counter = lambda: clock.now

    def draw(plan, step, n=1, first=0):
        clock.now += n * len(plan.records)
        return engine.draw(plan, step, n, first)

    monkeypatch.setattr(_rounding_rows, "time", clock)
    monkeypatch.setattr(_rounding_rows, "engine", SimpleNamespace(draw=draw))


def classes(n):
    return in_classes(**{f"c{place}": line([0, 4], [1]) for place in range(n)})


def study(data, **options):
    options = {"classes": "c", "k": 2, "tolerances": 9, "rng": 1} | options
    return bk.study.rounding(data, "y", "x", **options)


@pytest.mark.parametrize(
    ("options", "draws"),
    [
        ({"time_limit": 36}, 12),
        ({"time_limit": 36, "k": [1, 2]}, 6),
        ({"time_limit": 36, "tolerances": [9, 8]}, 9),
        ({"time_limit": 36, "draws": 7}, 7),
        ({"time_limit": 0}, 2),
        ({"time_limit": None, "draws": 15}, 15),
    ],
    ids=str,
)
def test_the_time_is_shared_among_the_settings_and_the_slow_methods(options, draws):
    table = study(classes(1), **options).table
    assert set(table["draws"]) == {draws}
    assert set(table["seconds"]) == {1}


def test_a_method_that_departs_from_psi_shows_no_variance_from_under_ten_draws():
    found = study(classes(1), time_limit=27)
    table = found.table.set_index("method")
    assert table.index[table["variance"].isna()].tolist() == ["auto", "exact, 9"]
    assert "A draw takes: auto: 1 s; exact, 9: 1 s." in found.summary()
    for enough in (study(classes(1), time_limit=30), study(classes(1), draws=4)):
        assert enough.table["variance"].notna().all()
        assert "Too slow" not in enough.summary()


@pytest.mark.parametrize(("n", "time_limit", "draws"), [(12, 3, 2), (14, 54, 0), (14, 57, 2)])
def test_over_twelve_classes_a_pilot_spares_draws_that_would_overrun(n, time_limit, draws):
    table = study(classes(n), time_limit=time_limit).table.set_index("method")
    assert table["draws"][["cube, LP", "exact, 9"]].tolist() == [2, draws]
    assert table["seconds"]["exact, 9"] == n


@pytest.fixture
def asked(monkeypatch):
    """The plans and options that the study would measure."""
    found = []

    def measure(plan, size, name, changes, draws, seconds):
        found.append(SimpleNamespace(plan=plan, name=name, changes=changes))
        return [{"class_size": size, "flags": ""}]

    monkeypatch.setattr(_rounding, "measure", measure)
    return found


@pytest.mark.parametrize(("time_limit", "work"), [(600, 0.5), (3, 0.2), (0, 0.01)])
def test_the_lottery_gets_the_work_that_fits_its_time(asked, time_limit, work):
    study(classes(3), time_limit=time_limit)
    assert [each.changes["work_limit"] for each in asked if each.name == "lottery"] == [work]


@pytest.mark.parametrize(("size", "parts"), [(2, [2, 3]), (1, [2, 6]), (3, [1, 2]), (99, [1, 1])])
def test_classes_are_split_evenly_and_each_part_keeps_a_donor(asked, size, parts):
    data = in_classes(a=line([0, 9], [1, 2, 3, 4]), b=line(range(7), np.arange(6) + 0.5))
    study(data, class_sizes=size)
    groups = asked[0].plan.survey.active
    for name, count in zip("ab", parts, strict=True):
        own = [each for each in groups if set(data["c"][each.rows]) == {name}]
        assert len(own) == count
        assert np.ptp([len(each.recipients) for each in own]) <= 1
        assert np.ptp([each.n_donors for each in own]) <= 1
    assert len(groups) == sum(parts)
