"""Inputs that have broken other hot-deck, kNN, raking and cube packages."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.stats import chisquare

import bknn_opt as bk

NAMES = ["x0", "x1"]


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


def psi(data, names, **options):
    return bk.calibrate(data, "y", names, k=10, rng=1, **options).probabilities


def test_donors_spread_evenly_over_tied_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 3, 2000), "y": rng.normal(size=2000)})
    data.loc[rng.random(2000) < 0.3, "y"] = np.nan
    result = bk.impute(data, "y", "x", k=5, rng=1)
    donors, respondents = result.donors["donor"], data.index[data["y"].notna()]
    assert (data["x"][donors].to_numpy() == data["x"][result.donors["recipient"]]).all()
    assert (
        chisquare(np.bincount(respondents.get_indexer(donors) * 10 // len(respondents))).pvalue
        > 1e-3
    )
    assert donors.value_counts().max() <= 7


def test_two_targets_missing_in_one_row_come_from_one_donor(data):
    data["z"] = np.where(data["y"].isna(), np.nan, np.arange(len(data)))
    result = bk.impute(data, ["y", "z"], NAMES, rng=1).data
    np.testing.assert_array_equal(result["y"], data["y"][result["z"].astype(int)])


@pytest.mark.parametrize("fallback", ["raise", "relax", "knn"])
def test_a_class_or_a_rule_that_leaves_no_donor_is_named_with_its_rows(data, fallback):
    first, second = data.index[data["y"].isna()][:2]
    data["c"] = np.where(data.index.isin([first, second]), "empty", "full")
    with pytest.raises(bk.InfeasibleError, match=rf"(?s)Class empty.*\({first}, {second}\)"):
        bk.impute(data, "y", NAMES, classes="c", on_infeasible=fallback)
    data["cap"] = np.where(data.index == first, -99, 99)
    with pytest.raises(bk.InfeasibleError, match=rf"\({first}\), every donor.*rule `y <= cap`\."):
        bk.impute(data, "y", NAMES, rules=["y < 50", "y <= cap"], on_infeasible=fallback)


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
    cells = [None if gap else values[i % len(values)] for i, gap in enumerate(data["y"].isna())]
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


def test_added_output_columns_never_overwrite_the_users(data, bknn):
    data.assign(donor="mine", y_imputed="mine too").to_csv("in.csv", index=False)
    printed = bknn("impute", "in.csv", "--target", "y", "--aux", "x0,x1", "-o", "out.csv").stdout
    out = pd.read_csv("out.csv")
    assert list(out)[-4:] == ["donor", "y_imputed", "y_imputed_2", "donor_2"]
    assert set(out["donor"]) == {"mine"}
    assert "the new one is donor_2" in printed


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


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("solver", ["newton", "raking", "cvxpy"])
@pytest.mark.parametrize("extra", ["0 * x0 + 0.1", "x0", "x0 + x1"])
def test_a_redundant_auxiliary_changes_no_probability(extra, solver, integers):
    data = oracles.random_survey(0, 150, 2, integers=integers)[0]
    expected, data["extra"] = psi(data, NAMES), data.eval(extra)
    for names in ([*NAMES, "extra"], ["extra", *NAMES]):
        pd.testing.assert_frame_equal(psi(data, names, solver=solver), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_stored_in_single_precision_changes_no_probability(seed):
    data = oracles.random_survey(seed, 600, 2)[0].assign(c=np.arange(600) % 6)
    data["sum"] = (data["x0"] + data["x1"]).astype("float32")
    with_sum, without = (psi(data, names, classes="c") for names in ([*NAMES, "sum"], NAMES))
    pd.testing.assert_frame_equal(with_sum, without, atol=1e-6)
    result = bk.impute(data, "y", [*NAMES, "sum"], classes="c", selection="cube")
    stored = data["sum"].astype(float)[data["y"].isna()].sum()
    assert result.balance.query("variable == 'sum'")["wanted"].sum() == pytest.approx(
        stored, rel=1e-13
    )


def test_scale_and_sign_of_the_auxiliaries_do_not_matter(data):
    centred = data["x1"] - data["x1"][data["y"].isna()].mean()
    odd = data.assign(x0=-1e9 * data["x0"], x1=centred)
    for solver in ("newton", "raking", "cvxpy"):
        pd.testing.assert_frame_equal(psi(odd, NAMES, solver=solver), psi(data, NAMES), atol=1e-6)
    balance = bk.impute(odd, "y", NAMES, k=10, rng=1).balance
    np.testing.assert_allclose(balance["expected"], balance["wanted"], rtol=1e-9, atol=1e-7)
    assert balance["std_gap"].max() < 0.03


def test_each_rows_own_weight_counts():
    data = pd.DataFrame(
        {
            "x": [0, 3, 10, 12, 1, 1, 11.5],
            "y": [1, 2, 3, 4, *[None] * 3],
            "w": [1, 1, 1, 1, 9, 2, 4],
        }
    )
    result = bk.impute(data, "y", "x", weights="w", k=2, selection="cube", rng=1)
    assert result.balance["wanted"][0] == 9 + 2 + 46
    assert oracles.weighted_gap(data, ["x"], result.plan.probabilities) == pytest.approx(
        0, abs=1e-8
    )
    assert result.balance["achieved"][0] == np.dot([9, 2, 4], data["x"][result.donors["donor"]])


@pytest.mark.parametrize("selection", ["cube", "exact", "independent"])
def test_exact_zeros_and_ones_in_psi(selection):
    data = pd.DataFrame({"x": [0, 1, 10, 10, 11, 0, 10], "y": [1, 2, 3, 4, 5, None, None]})
    plan = bk.calibrate(data, "y", "x", k=3, rng=1)
    assert set(plan.probabilities["probability"]) == {0, 0.5, 1}
    donors = plan.draw_many(200, selection=selection, rng=1).donor_rows
    assert (set(donors[5]), set(donors[6])) == ({0}, {2, 3})


def test_nothing_missing_gives_an_unchanged_copy(data):
    data = data.dropna()
    result = bk.impute(data, "y", NAMES)
    pd.testing.assert_frame_equal(result.data, data)
    assert not np.shares_memory(result.data["x0"].to_numpy(), data["x0"].to_numpy())
    assert result.donors.empty & result.balance.empty & (result.plan.k == 0)
    assert result.variance["total"]["y"] == 0
    assert "Nothing is missing" in result.summary()
    assert bk.diagnose(data, "y", NAMES).feasible


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("y", slice(None), np.nan, r"'y' is missing everywhere, in 150 rows \(0, 1"),
        ("x1", [3, 8], np.inf, r"'x1' is infinite in 2 rows \(3, 8\)"),
        ("w", [5], -1.0, r"'w' is negative or zero in 1 row \(5\)"),
        ("w", [6], np.nan, r"'w' is missing in 1 row \(6\)"),
    ],
)
def test_unusable_values_are_named(data, column, rows, value, message):
    data.loc[rows, column] = value
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, "y", NAMES, weights="w")


def test_the_only_target_cannot_be_an_auxiliary(data):
    with pytest.raises(bk.InputError, match=r"'y' is the only target.*45 rows \("):
        bk.impute(data, "y", ["x0", "y"])


def test_a_misspelt_column_gets_the_closest_names(mu):
    with pytest.raises(bk.InputError, match=r"no column 'RTM85'.*Did you mean 'RMT85'"):
        bk.impute(mu, "RTM85", "P85")
