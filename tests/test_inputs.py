import dataclasses
import datetime as dt
import uuid

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bknn_opt as bk
from bknn_opt._neighbours import search


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be 'auto' or a whole number"),
        ({"k": 2.5}, "k must be"),
        ({"k": True}, "k must be"),
        ({"max_k": "many"}, "max_k must be"),
        ({"solver": "newtn"}, "Did you mean 'newton'"),
        ({"selection": "best"}, "selection cannot be 'best'"),
        ({"on_infeasible": None}, "on_infeasible cannot be"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"weights": [1, 2]}, "name of one column"),
        ({"id": "c"}, r"'c' is repeated in 150 rows"),
        ({"exclude": [999]}, "do not exist: 999"),
        ({"classes": "c", "merge": [[0, 7]]}, "'7', which is no class"),
        ({"classes": "c", "merge": [0, 1]}, "groups of two or more"),
        ({"where": "x0 < 0"}, "No row is left"),
    ],
    ids=str,
)
def test_bad_options_are_explained(data, options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data.assign(c=np.arange(150) % 2), "y", ["x0", "x1"], **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.to_numpy(), "must be a pandas DataFrame"),
        (lambda d: d[:0], "no rows"),
        (lambda d: pd.concat([d, d["x0"]], axis=1), "2 columns are called 'x0'"),
        (lambda d: d.assign(x0=np.nan), "'x0' is missing everywhere"),
        (lambda d: d.assign(x0=d["x0"].astype(str)), "numbers as text"),
        (lambda d: d.assign(x0=d["x0"].astype(object).mask(d.index == 4, "n/k")), r"'n/k'.*\(4\)"),
        (lambda d: d.assign(x0=[f"firm {i}" for i in d.index]), "probably an identifier"),
        (lambda d: d.assign(x0=[[1]] * len(d)), "holds lists"),
        (lambda d: d.assign(y=d["y"].fillna({}).mask(d.index == 2, np.inf)), "'y' is infinite"),
    ],
)
def test_bad_tables_are_explained(data, change, message):
    with pytest.raises(bk.InputError, match=message):
        bk.impute(change(data), "y", ["x0", "x1"])


def test_the_stated_limits_refuse_before_the_work(data, monkeypatch):
    n = 3000
    wide = pd.DataFrame({name: pd.Categorical(np.arange(n) % 400) for name in "abc"})
    wide["many"], wide["y"] = pd.Categorical(np.arange(n) % 501), [None] + [1.0] * (n - 1)
    with pytest.raises(bk.InputError, match="1,200 encoded columns"):
        bk.impute(wide, "y", list("abc"))
    with pytest.raises(bk.InputError, match="501 different values"):
        bk.impute(wide, "y", "many")
    monkeypatch.setattr(search, "MAX_CELLS", 400)
    with pytest.raises(bk.InputError, match=r"450 cells.*Lower k or max_k to 8"):
        bk.impute(data, "y", "x0", k=10)


def test_k_is_capped_at_the_donors_available_with_a_warning(data):
    with pytest.warns(bk.CappedKWarning, match="as few as 105") as caught:
        plan = bk.calibrate(data, "y", "x0", k=500)
    assert plan.k == 105
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype("Int64"),
        lambda x: x.astype(object),
        lambda x: x.astype("int64[pyarrow]"),
        lambda x: pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D"),
        lambda x: (pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "D")).dt.date,
        lambda x: pd.to_timedelta(x, "h"),
    ],
)
def test_an_auxiliary_gives_the_same_probabilities_however_it_is_stored(convert):
    data, names = oracles.random_survey(0, 150, 2, integers=True)
    expected = bk.calibrate(data, "y", names, k=9, rng=1).probabilities
    plan = bk.calibrate(data.assign(x0=convert(data["x0"].astype(int))), "y", names, k=9, rng=1)
    pd.testing.assert_frame_equal(plan.probabilities, expected)


def test_nan_in_a_nullable_target_is_a_gap(data):
    held = pd.arrays.FloatingArray(data["y"].to_numpy().copy(), np.zeros(150, bool))
    result = bk.impute(data.assign(y=held), "y", "x0", rng=1)
    assert result.data["y"].tolist() == bk.impute(data, "y", "x0", rng=1).data["y"].tolist()


def test_results_are_frozen_and_do_not_follow_later_edits(data):
    plan = bk.calibrate(data, "y", ["x0", "x1"], rng=1)
    expected = plan.draw(rng=1).data
    data.loc[:, "y"] = 0.0
    result = plan.draw(rng=1)
    pd.testing.assert_frame_equal(result.data, expected)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.data = data


def test_donors_and_balance_stay_inside_classes_of_several_columns(data):
    data = data.assign(a=np.arange(150) % 2, b=np.where(np.arange(150) < 75, "p", "q"))
    result = bk.impute(data, "y", "x0", classes=["a", "b"], weights="w", selection="cube", rng=1)
    assert result.plan.classes["class"].tolist() == [(0, "p"), (0, "q"), (1, "p"), (1, "q")]
    for (a, b), cells in result.plan.probabilities.groupby("class"):
        rows = data.loc[[*cells["recipient"], *cells["donor"]]]
        assert (rows["a"].eq(a) & rows["b"].eq(b)).all()
        assert oracles.weighted_gap(data, ["x0"], cells) == pytest.approx(0, abs=1e-7)


ROWS = 150


def repeated(*cells):
    return list(cells) * (ROWS // len(cells))


def in_polars(cells, dtype=None):
    return lambda data: pl.from_pandas(data).with_columns(z=pl.Series(cells, dtype=dtype))


def in_arrow(cells):
    return lambda data: pa.Table.from_pandas(data).append_column("z", cells)


def in_pandas(cells):
    return lambda data: data.assign(z=pd.arrays.ArrowExtensionArray(cells))


WORDS = repeated(["a", "b"], [], None)
RECORDS = repeated({"n": 2**60 + 1}, {"n": None}, None)  # floats would lose the last digit
LONG = repeated(2**100, -1, None)
SETS = repeated({1}, {2, 3}, None)
KEYS = repeated(uuid.UUID(int=1), uuid.UUID(int=2), None)
ARROW = {
    "list": pa.array(WORDS),
    "list of views": pa.array(WORDS, pa.list_(pa.string_view())),
    "list view": pa.array(WORDS, pa.list_view(pa.string())),
    "struct": pa.array(RECORDS),
    "map": pa.array(repeated([("a", 1)], None), pa.map_(pa.string(), pa.int8())),
    "null level": pa.DictionaryArray.from_arrays(repeated(0, 1, 2), ["a", None, "a"]),
    "levels that are lists": pa.DictionaryArray.from_arrays(repeated(0, 1), pa.array([[1], [2]])),
    "runs": pa.RunEndEncodedArray.from_arrays([50, ROWS], ["a", "b"]),
    "uuid": pa.array([key and key.bytes for key in KEYS], pa.uuid()),
}
RARE = {
    "polars list": (in_polars(WORDS), WORDS),
    "polars struct": (in_polars(RECORDS), RECORDS),
    "polars Int128": (in_polars(LONG, pl.Int128), LONG),
    "polars Object": (in_polars(SETS, pl.Object), SETS),
    **{f"Arrow {name}": (in_arrow(cells), cells.to_pylist()) for name, cells in ARROW.items()},
    **{f"pandas {name}": (in_pandas(cells), cells.to_pylist()) for name, cells in ARROW.items()},
}


@pytest.mark.filterwarnings("ignore:Missing values stay in z")
@pytest.mark.parametrize("kind", RARE)
def test_a_column_of_a_rare_type_is_carried_through(data, kind):
    build, cells = RARE[kind]
    table = build(data)
    options = {"selection": "cube", "rng": 1}
    imputed = bk.impute(table, "y", "x0", **options).data
    assert imputed["y"].equals(bk.impute(data, "y", "x0", **options).data["y"])
    assert str(bk.diagnose(table, "y", "x0", rng=1)) == str(bk.diagnose(data, "y", "x0", rng=1))
    completed = bk.complete(table, columns=["y"], sweeps=1, rng=1).data
    assert completed["y"].notna().all()
    for found in (imputed["z"], completed["z"]):
        assert [None if gone else c for c, gone in zip(found, found.isna(), strict=True)] == cells


@pytest.mark.parametrize("kind", ["polars list", "polars Object", "pandas list", "pandas struct"])
def test_a_nested_column_in_use_is_refused_by_name(data, kind):
    with pytest.raises(bk.InputError, match="'z' holds lists or the like"):
        bk.impute(RARE[kind][0](data), "y", ["x0", "z"])


def test_arrow_types_and_the_order_of_levels_are_kept(data):
    table = in_pandas(ARROW["list"])(data)
    assert bk.impute(table, "y", "x0", selection="cube").data["z"].dtype == table["z"].dtype
    halves = [
        pa.DictionaryArray.from_arrays([0, 1, 2] * 25, levels, ordered=True)
        for levels in (["low", None, "high"], ["high", "low", None])
    ]
    months = pa.array(pd.period_range("2020-01", periods=ROWS, freq="M").array)
    table = in_arrow(pa.chunked_array(halves))(data).append_column("month", months)
    found = bk.impute(table, "y", "x0", selection="cube").data
    assert found["z"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert found["z"].cat.codes.tolist() == [0, -1, 1] * 25 + [1, 0, -1] * 25
    assert found["month"].dtype == "period[M]"


def test_values_that_python_cannot_hold_are_refused_by_name(data):
    beyond_9999 = pa.array(repeated(5_000_000), pa.int32()).cast(pa.date32())
    with pytest.raises(bk.InputError, match=r"'z' is stored as date32.*leave it out"):
        bk.impute(in_arrow(beyond_9999)(data), "y", "x0")


@pytest.mark.parametrize("dtype", [object, "date32[pyarrow]", "datetime64[s]"])
def test_the_last_day_of_9999_is_a_date(data, dtype):
    ends = repeated(dt.date(2020, 1, 1), dt.date(2024, 6, 1), dt.date(9999, 12, 31))
    table = data.assign(end=pd.Series(ends, dtype=dtype))
    result = bk.impute(table, "y", ["x0", "x1", "end"], where="end < '9999-12-31'", rng=1)
    assert result.data["y"].isna().equals(data["y"].isna() & (data.index % 3 == 2))
