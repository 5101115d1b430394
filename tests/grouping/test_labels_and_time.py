"""Reading groups and time, and what is said when they cannot be read."""

import numpy as np
import pandas as pd
import pytest
from panels import complete, found, panel, said, with_missing

import bknn_opt as bk
from bknn_opt._grouping.labels import read_grouping, read_time
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Groups

DECLARED = {"groups": "person", "time": "year"}


@pytest.fixture
def data():
    return with_missing(panel(0, 30, 4)[["person", "year", "x", "y", "born"]], ["y"])


def test_previous_and_next_are_those_of_pandas_in_any_order_and_with_absent_waves():
    data = panel(0, 40).sample(frac=0.7, random_state=0).reset_index(drop=True)
    data["home"] = data["person"] // 3
    data["person"] %= 3  # the inner labels start anew in each home
    grouping = read_grouping(Columns(data, None), Groups(("home", "person"), "year"))
    rows = data.reset_index().sort_values("year").groupby(["home", "person"])["index"]
    assert grouping.previous.tolist() == rows.shift(fill_value=-1).sort_index().tolist()
    assert grouping.next.tolist() == rows.shift(-1, fill_value=-1).sort_index().tolist()


@pytest.mark.parametrize(
    ("waves", "since_the_first"),
    [
        (["wave 2", "wave 10", "wave 11"], [0, 8, 9]),
        (["2019Q4", "2020Q1", "2020Q2"], [0, 1, 2]),
        (["9", "10", "12"], [0, 1, 3]),
        (pd.Categorical(["pre", "post", "late"], ["pre", "post", "late"], True), [0, 1, 2]),
        (pd.to_datetime(["2019-02-28", "2020-02-29", "2020-08-31"]), [0, 1, 1.5]),
        (pd.period_range("2020Q1", periods=3, freq="Q"), [0, 0.25, 0.5]),
        (pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-09"]), np.array([0, 2, 8]) / 365.25),
    ],
)
def test_a_time_is_read_in_its_own_order(waves, since_the_first):
    time = read_time(Columns(pd.DataFrame({"t": waves}), None), "t")
    assert time - time[0] == pytest.approx(since_the_first)


@pytest.mark.parametrize("waves", [["spring", "autumn"], ["Q4 2019", "Q1 2020"]])
def test_names_of_waves_without_a_clear_order_are_refused(waves):
    with pytest.raises(bk.InputError, match=r"order of the waves in 't' .* ordered category"):
        read_time(Columns(pd.DataFrame({"t": waves}), None), "t")


def test_a_repeated_wave_is_named_and_may_be_excluded(data):
    data.loc[5, "year"] = 2000
    with pytest.raises(bk.InputError, match=r"'year' is repeated .*'person' in 2 rows \(4, 5\)"):
        bk.complete(data, **DECLARED)
    assert complete(data, exclude=[5], **DECLARED).data["y"].drop(5).notna().all()


def test_a_missing_label_and_a_missing_time_are_named_together(data):
    data = data.assign(person=data["person"].mask(data.index == 3))
    data = data.assign(year=data["year"].mask(data.index == 7))
    with pytest.raises(bk.InputError) as caught:
        bk.complete(data, **DECLARED)
    assert "'person' is missing in 1 row (3)" in str(caught.value)
    assert "'year' is missing in 1 row (7)" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "persn"}, "no column 'persn' .*'person'"),
        ({"time": "year", "guess": False}, "time needs groups"),
        ({"groups": "person", "time": "person"}, "only once"),
        ({"rules": ["y >= previous.y"], "guess": False}, "no previous wave"),
        ({"job": "job.toml", **DECLARED}, "A job gives the groups"),
        ({"where": "previous.x > 0", **DECLARED}, "no previous wave"),
    ],
)
def test_options_that_cannot_be_used(data, options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.complete(data, **options)


def test_a_member_in_two_wider_groups_is_named_unless_labels_start_anew(data):
    data["home"] = data["person"] // 2
    options = {"groups": ["home", "person"], "time": "year"}
    assert "wider group" not in said(complete(data.assign(person=data["person"] % 2), **options))
    data.loc[3, "home"] = 9
    done = complete(data, **options)
    assert "'person' is in more than one wider group in 4 rows (0, 1, 2, 3)" in said(done)
    assert found(done, "group") == ["home", "person"]
