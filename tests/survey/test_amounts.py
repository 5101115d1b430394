"""Ratios to a size, parts of a total, and units."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bknn_opt as bk

AUX = ["P85", "P75", "CS82"]
PARTS = ["a", "b", "c"]
LOOSE = {"on_infeasible": "relax", "selection": "cube", "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def firms(seed, n=120, decimals=0):
    rng = np.random.default_rng(seed)
    size = np.ceil(rng.lognormal(3, 0.7, n))
    parts = (size[:, None] * rng.gamma(4, size=(n, 3)) * (rng.random((n, 3)) < 0.9)).round(decimals)
    data = pd.DataFrame(parts, columns=PARTS).mask(rng.random((n, 3)) < 0.25)
    total = parts.sum(axis=1).round(decimals)
    return data.assign(
        size=size, total=total, w=rng.uniform(1, 3, n), x=size * rng.uniform(1, 2, n)
    )


def households(seed, n=80):
    rng = np.random.default_rng(seed)
    rooms = rng.integers(1, 7, n)
    homes = pd.DataFrame({"h": range(n), "rooms": rooms, "w": rng.integers(1, 4, n)})
    homes["rent"] = (100 * rooms + rng.integers(0, 90, n)).astype(float)
    homes["rent"] = homes["rent"].mask(rng.random(n) < 0.25)
    data = homes.loc[homes.index.repeat(rng.integers(1, 5, n))].sample(frac=1, random_state=rng)
    return data.assign(rent=data["rent"].mask(rng.random(len(data)) < 0.3)).reset_index(drop=True)


def assert_observed_stay(data, result):
    pd.testing.assert_frame_equal(result.data.mask(data.isna()), data)
    assert result.imputed.equals(data[result.imputed.columns].isna())


def test_scaled_values_are_the_donors_ratios_and_balance():
    data = firms(0, decimals=2)
    result = bk.impute(data, "a", ["size", "x"], weights="w", scale_by="size", k=20, rng=1)
    donor, own = (data.loc[result.donors[role]].reset_index() for role in ("donor", "recipient"))
    exact = donor["a"] / donor["size"] * own["size"]
    written = result.data["a"][own["index"]].to_numpy()
    assert written == pytest.approx(exact, abs=0.00501)
    assert (written == written.round(2)).all()
    cells = result.plan.probabilities
    donor, own = (data.loc[cells[role]].reset_index() for role in ("donor", "recipient"))
    gap = (donor["x"] / donor["size"] * own["size"] - own["x"]) * own["w"] @ cells["probability"]
    assert gap == pytest.approx(0, abs=1e-4)
    assert set(result.ledger["how"]) == {"scaled"}
    assert_observed_stay(data, result)


def test_scaling_is_offered_for_the_largest_and_comes_close():
    data = bk.datasets.example(infeasible=True)
    (remedy,) = [r for r in bk.diagnose(data, "RMT85", AUX, rng=1).remedies if r.kind == "scale_by"]
    assert remedy.options["scale_by"] == "P85"
    total = bk.impute(data, "RMT85", AUX, rng=1, **remedy.options).data["RMT85"].sum()
    assert total == pytest.approx(bk.datasets.mu284()["RMT85"].sum(), rel=0.1)
    data["RMT85"] = 5000 - data["RMT85"]
    assert "scale_by" not in [each.kind for each in bk.diagnose(data, "RMT85", AUX).remedies]


@pytest.mark.parametrize("seed", range(12))
def test_parts_add_up_exactly(seed):
    decimals = seed % 3
    data = firms(seed, decimals=decimals)
    data = data if decimals else data.astype(dict.fromkeys(PARTS, "Int64"))
    options = {"distance": "predictive"} if seed % 4 == 3 else {}
    result = bk.impute(data, PARTS, "size", parts_of="total", weights="w", **LOOSE, **options)
    ticks = (result.data[[*PARTS, "total"]].astype(float) * 10**decimals).round().astype(int)
    assert ticks[PARTS].sum(axis=1).equals(ticks["total"])
    assert (ticks / 10**decimals).equals(result.data[ticks.columns].astype(float))
    assert_observed_stay(data, result)
    for row, donor in result.donors[["recipient", "donor"]].to_numpy():
        gaps = data.loc[row, PARTS].isna()
        got, given = (result.data.loc[r, PARTS][gaps].to_numpy(float) for r in (row, donor))
        assert got == pytest.approx(given / given.sum() * got.sum(), abs=10.0**-decimals)
    alone = data.index[data[PARTS].isna().sum(axis=1) == 1]
    assert set(result.ledger.set_index("recipient").loc[alone, "how"]) == {"deduced"}
    assert result.estimate()["estimate"].sum() == pytest.approx(data["total"] @ data["w"])


@pytest.mark.parametrize(("target", "option"), [("a", "scale_by"), (PARTS, "parts_of")])
@pytest.mark.parametrize("selection", ["cube", "independent", "lottery"])
def test_variances_and_fractions_are_of_the_written_values(target, option, selection):
    data, options = firms(1, 60), {option: "size" if option == "scale_by" else "total"}
    plan = bk.calibrate(
        data, target, "x", weights="w", k=6, on_infeasible="relax", rng=1, **options
    )
    draws, table = (
        plan.draw_many(1500, selection=selection, work_limit=0.1, rng=1),
        plan.fractional(),
    )
    totals = draws.totals["a"]
    assert totals[0] == pytest.approx(draws[0].data["a"] @ data["w"])
    assert draws.variance["total"]["a"] == pytest.approx(totals.var(), rel=0.2)
    assert abs(table["a"] @ table["fractional_weight"] - totals.mean()) < 4 * totals.sem()


@pytest.mark.parametrize(("target", "option"), [("a", "scale_by"), (PARTS, "parts_of")])
def test_rules_are_tested_on_what_is_written(target, option):
    data, options = firms(2), {option: "size" if option == "scale_by" else "total"}
    for rules, kept in (([], False), (["a <= 5 * size"], True)):
        result = bk.impute(data, target, "x", rules=rules, k=10, **options, **LOOSE)
        rows = result.ledger.query("column == 'a' and how != 'deduced'")["recipient"]
        assert result.data.loc[rows].eval("a <= 5 * size").all() == kept
    if option == "parts_of":
        assert any("is broken in" in str(each) for each in result.warnings)


@pytest.mark.parametrize("seed", range(8))
def test_a_unit_has_one_value_and_counts_once(seed):
    data = households(seed)
    options = {"weights": "w", "max_uses": [None, 2][seed % 2]} | LOOSE
    result = bk.impute(data, "rent", "rooms", unit="h", **options)
    assert (result.data.groupby("h")["rent"].nunique(dropna=False) == 1).all()
    assert_observed_stay(data, result)
    homes = data.groupby("h", sort=False, as_index=False).first()
    plain = bk.impute(homes, "rent", "rooms", **options)
    assert result.data.drop_duplicates("h")["rent"].tolist() == plain.data["rent"].tolist()
    pd.testing.assert_frame_equal(result.estimate(), plain.estimate())


def test_units_with_parts_and_members_that_differ():
    data = firms(3).rename_axis("h").reset_index()
    data = data.loc[data.index.repeat(2)].reset_index(drop=True)
    data.loc[::4, PARTS], data["x"] = np.nan, data["x"] + data.index % 2
    result = bk.impute(data, PARTS, "x", unit="h", parts_of="total", **LOOSE)
    assert result.data[PARTS].sum(axis=1, skipna=False).equals(data["total"])
    assert (result.data.groupby("h")[PARTS].nunique() == 1).all(axis=None)
    assert_observed_stay(data, result)
    assert any("differ in x" in str(each) for each in result.warnings)
    with pytest.raises(bk.InputError, match="domain of whole units"):
        result.estimate(by="x")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"size": 0}, {"scale_by": "size"}, r"'size' is missing, zero or negative in 1 row \(0\)"),
        (
            {"total": 1},
            {"parts_of": "total"},
            r"below the sum of its observed parts in 1 row \(0\)",
        ),
        ({"total": np.nan}, {"parts_of": "total"}, r"'total' is missing in 1 row \(0\)"),
        ({"c": -1}, {"parts_of": "total"}, r"'c' is negative in 1 row \(0\)"),
        ({"h": 1}, {"unit": "h"}, r"'c' differs within a unit, in 2 rows \(0, 1\)"),
        ({"h": 1, "c": 3}, {"unit": "h", "weights": "w"}, "'w' differs within a unit"),
        ({}, {"scale_by": "size", "parts_of": "total"}, "cannot be combined with parts_of"),
        ({}, {"scale_by": "a"}, "which is a target"),
    ],
)
def test_bad_input_is_named(change, options, message):
    data = firms(0).assign(h=lambda table: table.index)
    data.loc[[0, 1], PARTS] = [[np.nan, np.nan, 5], [1, 2, 3]]
    data.loc[0, list(change)] = list(change.values())
    with pytest.raises(bk.InputError, match=message):
        bk.impute(data, PARTS, "x", **options, **LOOSE)


@pytest.mark.parametrize(("option", "column"), [("scale_by", "size"), ("parts_of", "total")])
def test_a_donor_that_cannot_give_is_passed_over_and_named(option, column):
    data = firms(0)
    data.loc[0, [*PARTS, column]] = 0
    with pytest.warns(bk.IncompleteDataWarning, match=r"in \d+ rows? \(0"):
        plan = bk.calibrate(data, PARTS, "x", k=200, on_infeasible="knn", **{option: column})
    assert 0 not in set(plan.probabilities["donor"])


@pytest.mark.parametrize("kind", ["float32", "Int32", "double[pyarrow]", "decimal"])
def test_the_columns_type_is_kept(kind):
    data = firms(0, decimals=kind != "Int32" and 1)
    as_decimal = data["a"].map(lambda value: Decimal(f"{value:.1f}"), na_action="ignore")
    data["a"] = as_decimal if kind == "decimal" else data["a"].astype(kind)
    done = bk.impute(data, "a", "x", scale_by="size", **LOOSE).data["a"]
    assert (done.dtype, done.map(type).nunique()) == (data["a"].dtype, 1)
    assert done.astype(float).to_numpy() == pytest.approx(done.astype(float).round(1), rel=1e-6)


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False, float_format="%.2f"),
    "txt": lambda data, path: data.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.astype({"a": "float32"}).to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_holds_the_computed_values(suffix, decimals, bknn):
    data = firms(4, decimals=decimals)[[*PARTS, "size", "total"]]
    WRITERS[suffix](data, f"in.{suffix}")
    wanted = bk.impute(data, PARTS, "size", parts_of="total", **LOOSE).data[PARTS].to_numpy()
    flags = "--target a,b,c --aux size --parts-of total --on-infeasible relax --selection cube"
    command = ["impute", f"in.{suffix}", *flags.split(), "--seed", 1]
    bknn(*command, "-o", f"out.{suffix}", "--report", "r.html")
    bknn(*command, "-o", "other.parquet")
    for output in (f"out.{suffix}", "other.parquet"):
        found = bk.read(output)
        assert found[PARTS].to_numpy(float) == pytest.approx(wanted, rel=1e-6)
        assert (found["a_imputed"] == data["a"].isna()).all()
    if suffix == "csv":
        assert pd.read_csv("out.csv", dtype=str)["a"].str.fullmatch(r"\d+\.\d\d").all()


def test_a_job_imputes_a_total_and_then_its_parts(tmp_path):
    data = firms(5)
    data["total"] = data["total"].mask(data[PARTS].isna().all(axis=1))
    steps = [
        bk.Step("total", "size", scale_by="size", distance="predictive", max_uses=2),
        bk.Step(PARTS, "total", parts_of="total", distance="predictive"),
    ]
    done = bk.complete(data, steps=steps, **LOOSE)
    assert done.data[PARTS].sum(axis=1, skipna=False).equals(done.data["total"])
    assert set(done.ledger["how"]) == {"scaled", "prorated", "deduced"}
    table, completed = done.estimate().set_index("target"), done.data[[*PARTS, "total"]]
    assert table["estimate"].to_dict() == pytest.approx(completed.sum().to_dict())
    root = len(data) ** 0.5
    assert table["naive_se"].to_dict() == pytest.approx((completed.std() * root).to_dict())
    assert table["se"].tolist() == pytest.approx((done.linearised().std() * root).tolist())
    # Sizes and totals fix most of each value, so imputing adds little to the sampling error.
    assert (table["se"] / table["naive_se"]).between(0.9, 1.25).all()
    done.write_job(tmp_path / "job.toml")
    assert bk.complete(data, job=tmp_path / "job.toml").data.equals(done.data)


def test_a_donor_unit_is_named_for_a_part_that_was_deduced_in_it():
    data = firms(1).assign(h=range(120))
    data = data.loc[data.index.repeat(2)].reset_index(drop=True)
    ledger = bk.impute(data, PARTS, "total", parts_of="total", unit="h", **LOOSE).ledger
    given = ledger.query("how == 'prorated'")
    assert (given["donor_row"] >= 0).all()
    assert (given.groupby("recipient")["donor"].nunique() == 1).all()


def test_a_part_that_an_earlier_step_filled_counts_towards_the_total():
    data = firms(1)
    data["total"] *= 3
    steps = [bk.Step("a", "size", scale_by="size"), bk.Step(PARTS, "total", parts_of="total")]
    done, rows = bk.complete(data, steps=steps, **LOOSE), data[["b", "c"]].isna().any(axis=1)
    assert done.data[PARTS].sum(axis=1)[rows].equals(data["total"][rows])
    assert not done.ledger.duplicated(["column", "recipient"]).any()
    assert done.estimate("total")["estimate"].iloc[0] == pytest.approx(done.data["a"].sum())


def test_parts_that_do_not_add_up_are_named_beside_a_skipped_one():
    data = firms(1)
    data.loc[0, [*PARTS, "total"]] = np.nan, 1, 2, 50
    data = data.assign(skipped=data.index == 0)
    data.attrs["skipped"] = {"a": "skipped"}
    with pytest.warns(bk.BknnWarning, match="do not add up to 'total' in 1 row"):
        bk.impute(data, PARTS, "total", parts_of="total", **LOOSE)


def test_a_unit_that_where_splits_is_named():
    data = households(1)
    data["member"] = data.groupby("h").cumcount()
    with pytest.warns(bk.BknnWarning, match="although a member has a value"):
        bk.impute(data, "rent", "rooms", unit="h", where="member > 0", **LOOSE)


def test_a_remedy_excludes_whole_units():
    data = households(1)
    members = data["h"] == data.groupby("h").size().idxmax()
    data.loc[members, ["rent", "rooms"]] = np.nan, 60
    found = bk.diagnose(data, "rent", "rooms", unit="h", rules="donor.rooms == rooms", rng=1)
    assert "Treat 4 rows by hand" in found.summary()
    assert f"exclude={data.index[members].tolist()}" in found.summary()


def test_a_computed_value_is_not_written_as_a_missing_code(bknn):
    data = pd.DataFrame({"size": [1, 2, 3, 4, 11], "y": [9, 18, 27, 36, np.nan]})
    pyreadstat.write_sav(data, "in.sav", missing_ranges={"y": [99]})
    data.to_csv("in.csv", index=False)
    flags = ["--target", "y", "--aux", "size", "--scale-by", "size", "-o", "out.sav"]
    assert "declares missing" in bknn("impute", "in.sav", *flags, status=2).output
    assert "skip code" in bknn("impute", "in.csv", *flags, "--na", 99, status=2).output


@pytest.mark.parametrize("option", [{"scale_by": "rest"}, {"parts_of": "total"}], ids=str)
def test_z_of_a_computed_value_grows_with_what_the_recipient_has_to_fill(option):
    # Too few respondents for a slope: a rate is predicted by the mean of the others' rates.
    data = pd.DataFrame({"x": [0, 10, 20, 0, 20], "rest": [10, 20, 40, 50, 200], "c": 7})
    data["a"] = [1, 6, 32, None, None]
    data = data.assign(b=data["rest"] - data["a"], total=data["rest"] + 7, w=[1, 2, 4, 3, 5])
    result = bk.impute(data, PARTS, "x", weights="w", k=1, balance_on=[], rng=1, **option)
    given = [3 * 50 * (0.1 - 0.55), 0, 5 * 200 * (0.8 - 0.2) / 4]
    wanted = [1 + given[0], 6, 32 + given[2], 50 * 0.4, 200 * 0.4]
    assert result.linearised()["z_a"].tolist() == pytest.approx(wanted)


def test_the_largest_remainders_get_what_rounding_leaves():
    names, shares = list("abcde"), [3, 0, 17, 5, 12]
    totals = [total for total in range(1, 75) if total % 37]
    data = pd.DataFrame([shares, *[[None] * 5] * len(totals)], columns=names, dtype=float)
    data = data.assign(total=[37, *totals], x=0)
    result = bk.impute(data, names, "x", parts_of="total", balance_on=[], rng=1)
    for total, found in zip(totals, result.data[names][1:].to_numpy().tolist(), strict=True):
        exact = [Fraction(total * share, 37) for share in shares]
        wanted = [int(each) for each in exact]
        for place in sorted(range(5), key=lambda p: -(exact[p] % 1))[: total - sum(wanted)]:
            wanted[place] += 1
        assert found == wanted


def test_a_unit_is_matched_on_the_mean_of_its_members_that_have_a_value():
    members = pd.DataFrame({"h": -1, "age": [10, 21, 89, None], "rent": np.nan})
    singles = pd.DataFrame({"age": range(0, 130, 3)}).eval("h = age").eval("rent = age")
    couple = pd.DataFrame({"h": -2, "age": [5, 75], "rent": 1000})
    data = pd.concat([singles, members, couple], ignore_index=True)
    result = bk.impute(data, "rent", "age", unit="h", k=1, balance_on=[], rng=1)
    assert result.data["rent"][data["h"] == -1].tolist() == [1000] * 4
    alone = bk.impute(data[data["h"] != -2], "rent", "age", unit="h", k=1, balance_on=[], rng=1)
    assert alone.data["rent"].tail(4).tolist() == [39] * 4


def test_parts_with_many_decimals_are_shared_out_unrounded():
    shares = np.random.default_rng(0).random((12, 3))
    data = pd.DataFrame(shares, columns=["a", "b", "c"]).assign(x=np.arange(12) // 2)
    data["total"] = shares.sum(axis=1)
    data.loc[[1, 5], ["a", "b"]] = np.nan
    done = bk.impute(data, ["a", "b", "c"], "x", parts_of="total", balance_on=[], k=1, rng=1).data
    for row in (1, 5):
        wanted = shares[row - 1, :2] / shares[row - 1, :2].sum() * shares[row, :2].sum()
        assert done.loc[row, ["a", "b"]].tolist() == pytest.approx(wanted)
