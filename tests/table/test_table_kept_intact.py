"""The completed table keeps the input's dtypes, names and index, whatever its kind."""

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bknn_opt as bk

NAMES = ["x0", "x1"]


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (["low", "high"], pd.CategoricalDtype(["low", "unused", "high"], ordered=True)),
        (["a", "b", "c"], object),
        (["a", "b", "c"], "string"),
        ([True, False], "boolean"),
        ([True, False], object),
        (["2020-01-31", "1999-12-31"], "datetime64[s]"),
        (["2020-01-31", "1999-12-31"], "datetime64[ns, Europe/Zurich]"),
        ([2**62 + 1, 3], "Int64"),
        ([2**62 + 1, 3], "int64[pyarrow]"),
        ([0.1, 0.2], "float32"),
    ],
    ids=str,
)
def test_a_target_keeps_its_dtype_and_gets_observed_values(data, values, dtype):
    cells = [
        None if missing else values[i % len(values)] for i, missing in enumerate(data["y"].isna())
    ]
    data["y"] = pd.Series(cells, dtype=dtype)
    result = bk.impute(data, "y", NAMES, rng=1)
    pd.testing.assert_series_equal(result.data.dtypes, data.dtypes)
    source = np.arange(len(data))
    source[result.donors["recipient"]] = result.donors["donor"]
    assert result.data["y"].tolist() == data["y"][source].tolist()
    assert result.data["y"].notna().all()


@pytest.mark.parametrize("names", [["x", "donor", "weight", "class"], [0, "net income", "0", 1]])
def test_any_column_name_works(data, names):
    data["c"] = np.arange(len(data)) % 2
    options = {"k": 10, "selection": "cube", "rng": 1}
    expected = bk.impute(data, "y", "x0", weights="w", classes="c", **options)
    renamed = data.rename(columns=dict(zip(["x0", "y", "w", "c"], names, strict=True)))
    result = bk.impute(renamed, names[1], names[0], weights=names[2], classes=names[3], **options)
    pd.testing.assert_frame_equal(result.data, expected.data.set_axis(renamed.columns, axis=1))
    assert result.variance.index.tolist() == [names[1]]
    assert result.estimate(by=names[3])["se"].tolist() == expected.estimate(by="c")["se"].tolist()
    long = result.plan.fractional()
    assert long.shape[1] == renamed.shape[1] + 3
    assert long[names[1]].notna().all()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(150) % 7),
        pd.Index([f"r{i * 37 % 150}" for i in range(150)], name="name"),
        pd.MultiIndex.from_arrays([np.arange(150) % 3, np.arange(150) // 6], names=["a", "b"]),
    ],
    ids=["duplicate", "unsorted", "multi-level"],
)
def test_the_index_is_kept_and_donors_are_right(data, index):
    expected = bk.impute(data, "y", NAMES, rng=1)
    result = bk.impute(data.set_axis(index), "y", NAMES, rng=1)
    pd.testing.assert_frame_equal(result.data, expected.data.set_axis(index))
    pd.testing.assert_index_equal(result.imputed.index, index)
    assert result.donors["donor"].tolist() == index[expected.donors["donor"]].tolist()
    assert len(result.plan.fractional()) == len(expected.plan.fractional())
    assert "Imputed y" in result._repr_html_()


def test_nothing_missing_gives_an_unchanged_copy(data):
    data = data.dropna()
    result = bk.impute(data, "y", NAMES)
    pd.testing.assert_frame_equal(result.data, data)
    assert not np.shares_memory(result.data["x0"].to_numpy(), data["x0"].to_numpy())
    assert result.donors.empty & result.balance.empty & (result.plan.k == 0)
    assert result.variance["total"]["y"] == 0
    assert "Nothing is missing" in result.summary()
    assert bk.diagnose(data, "y", NAMES).feasible


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas])
def test_a_table_that_speaks_arrow_gives_the_same_donors(mu, form):
    mu["size"] = pd.Categorical(np.where(mu["P85"] > 15, "large", "small"))
    mu["name"], mu["long"] = mu["REG"].map("r{}".format), mu["RMT85"] + 2**60
    options = {"target": "long", "auxiliaries": ["P85", "size", "name"], "k": 20, "rng": 1}
    found, expected = bk.impute(form(mu), **options), bk.impute(mu, **options)
    assert found.data["long"].tolist() == expected.data["long"].tolist()


def test_another_kind_of_table_is_named():
    with pytest.raises(bk.InputError, match=r"such as a polars DataFrame, not numpy\.ndarray"):
        bk.impute(np.ones((3, 2)), 0, 1)


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")  # k = 20 is wide for MU284
def test_big_endian_numbers_and_arrow_string_views_are_ordinary_columns(mu):
    mu = mu.astype({"RMT85": float}).assign(name=mu["REG"].map("r{}".format))
    odd = mu.astype({"P85": ">i8", "RMT85": ">f8", "w": ">f8", "LABEL": ">i4"})
    odd["name"] = pd.arrays.ArrowExtensionArray(pa.array(mu["name"].tolist(), pa.string_view()))
    options = {"weights": "w", "id": "LABEL", "rules": "name != 'r1' or P85 > 0", "k": 20, "rng": 1}
    found, expected = (bk.impute(d, "RMT85", ["P85", "name"], **options) for d in (odd, mu))
    assert found.data["RMT85"].tolist() == expected.data["RMT85"].tolist()
