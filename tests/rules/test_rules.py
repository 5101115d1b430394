import numpy as np
import oracles
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.CappedKWarning")


@pytest.fixture(scope="module")
def firms():
    data, _ = oracles.random_survey(0, 260, 2)
    rng, n = np.random.default_rng(1), len(data)
    sizes = pd.CategoricalDtype(["small", "medium", "large"], ordered=True)
    return data.assign(
        **{"net income": rng.uniform(3, 6, n)},
        region=rng.choice(list("nsew"), n),
        home=rng.choice(list("ns"), n),
        street=rng.integers(0, 20, n),
        limit=np.where(rng.random(n) < 0.2, np.nan, rng.uniform(1, 5, n)),
        size=pd.Series(rng.choice(sizes.categories, n), dtype=sizes),
        founded=pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        active=rng.random(n) < 0.7,
        code=2**60 + rng.integers(0, 3, n),
    )


ORDER = {"small": 0, "medium": 1, "large": 2}
RULES = {
    "y <= `net income`": lambda r, d: d["y"] <= r["net income"],
    "donor.region == region": lambda r, d: d["region"] == r["region"],
    "donor.region != home": lambda r, d: d["region"] != r["home"],
    "donor.street == street": lambda r, d: d["street"] == r["street"],
    "donor.street != street": lambda r, d: d["street"] != r["street"],
    "donor.region not in ['n', 'e']": lambda r, d: d["region"] in "sw",
    "y < limit": lambda r, d: not d["y"] >= r["limit"],
    "donor.limit >= w - 0.5": lambda r, d: not d["limit"] < r["w"] - 0.5,
    "donor.limit == limit": lambda r, d: np.isnan(d["limit"] + r["limit"]),
    "not missing(donor.limit)": lambda r, d: not np.isnan(d["limit"]),
    "y > 1 and y < limit": lambda r, d: d["y"] > 1 and not d["y"] >= r["limit"],
    "not active or -1 < y / x0 <= 2.5": lambda r, d: (
        not r["active"] or -1 < d["y"] / r["x0"] <= 2.5
    ),
    "donor.size >= size": lambda r, d: ORDER[d["size"]] >= ORDER[r["size"]],
    "'small' < donor.size": lambda r, d: d["size"] != "small",
    "donor.founded < '2001-06-30'": lambda r, d: d["founded"] < pd.Timestamp("2001-06-30"),
    "abs(donor.founded - founded) <= 99": lambda r, d: (
        abs((d["founded"] - r["founded"]).days) <= 99
    ),
    "donor.active == True": lambda r, d: d["active"],
    "donor.code == code": lambda r, d: d["code"] == r["code"],
    "max(y, 0) ** 2 >= min(X0, 2)": lambda r, d: max(d["y"], 0) ** 2 >= min(r["x0"], 2),
}


@pytest.mark.parametrize(
    "rules", [[rule] for rule in RULES] + [list(RULES)[:2], list(RULES)[4:8]], ids=str
)
def test_neighbours_are_the_nearest_admissible_donors(firms, rules):
    records = firms.to_dict("records")

    def allowed(j, i):
        return all(RULES[rule](records[j], records[i]) for rule in rules)

    result = bk.impute(firms, "y", ["x0", "x1"], k=5, rules=rules, balance_on=[], rng=1)
    expected = oracles.nearest(firms, ["x0", "x1"], 5, allowed)
    np.testing.assert_equal(oracles.lists_of(result.plan), expected)
    assert all(map(allowed, result.donors["recipient"], result.donors["donor"]))


@pytest.mark.parametrize("rule", ["y <= cap", "y - cap <= 0", "y <= cap or y < 0"])
@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_the_only_admissible_donor_may_be_the_farthest(rule):
    x = np.arange(5000.0)
    data = pd.DataFrame({"x": x, "y": 5000 - x, "cap": 1e4 + x})
    data.loc[:39, "y"], data.loc[0, "cap"] = np.nan, 1
    result = bk.impute(data, "y", "x", k=3, rules=rule, balance_on=[], rng=1)
    assert result.donors["donor"][0] == 4999
    assert (result.data["y"] <= data["cap"]).all()


@pytest.mark.parametrize(
    ("rule", "spot", "hint"),
    [
        ("y = 3", "=", "Write =="),
        ("y <= incme", "incme", "net income"),
        ("y <= net income", "i", "backticks"),
        ("y <= `net income", "`", "Backticks"),
        ("y <= column(x0)", "column(x0)", "one name"),
        ("region == ‘n’", "‘", "curly quote"),
        ("y <= 3 # note", "#", "no meaning"),
        ("y + 1", "y + 1", "not a condition"),
        ("(y > 1) & (y < 3)", "(y > 1) & (y < 3)", "'and'"),
        ("region > 3", "region", "no order"),
        ("region == 3", "3", "holds text"),
        ("region in ['n', 'S']", "'S'", "Did you mean 's'"),
        ("y == 'three'", "'three'", "text with a number"),
        ("region * 2 > 1", "region", "a number is needed"),
        ("size < 'huge'", "'huge'", "no such level"),
        ("founded < 'soon'", "'soon'", "2024-12-31"),
        ("founded >= 2020-12-31", "2020-12-31", "in quotes"),
        ("2021 < founded + 1", "2021", "in quotes"),
        ("y is None", "None", "missing("),
        ("y in x0", "x0", "list of values"),
        ("abs(y, 2) > 1", "abs(y, 2)", "1 argument"),
        ("'é' == region and y.real > 0", "y.real", "only donor.column"),
        ("y[0] > 1", "y[0]", "not allowed"),
        ("(lambda: 1)() > 0", "(lambda: 1)()", "not allowed"),
    ],
)
def test_a_bad_rule_gets_an_error_that_points_at_the_spot(firms, rule, spot, hint):
    with pytest.raises(bk.InputError) as caught:
        bk.impute(firms, "y", "x0", rules=rule)
    _, text, pointer, advice = str(caught.value).split("\n")
    assert text[pointer.index("^") : len(pointer)] == spot
    assert hint in advice


def test_a_value_that_no_row_has_is_never_passed_over_in_silence(firms):
    with pytest.warns(bk.UnknownValueWarning, match="No row has 'north' in 'region'"):
        result = bk.impute(firms, "y", "x0", where="region != 'north'", rng=1)
    assert "north" in result.summary()
    assert "No row has" in bk.diagnose(firms, "y", "x0", rules="donor.region != 'north'").summary()


def test_a_rule_is_never_executed(firms, tmp_path):
    marker = tmp_path / "ran"
    for option in ("rules", "where"):
        with pytest.raises(bk.InputError, match="not allowed"):
            bk.impute(firms, "y", "x0", **{option: f"open({str(marker)!r}, 'w') == 1"})
    assert not marker.exists()


@pytest.mark.parametrize(
    "rule", ["", "-" * 3000 + "y > 0", "y" + " + y" * 1000 + " > 0", "y" * 6000, 3]
)
def test_absurd_rules_are_refused(firms, rule):
    with pytest.raises(bk.InputError, match="rule"):
        bk.impute(firms, "y", "x0", rules=[rule])


def test_rows_outside_where_neither_give_nor_receive_nor_need_to_be_valid(firms):
    inside = firms["limit"] > 2
    spoilt = firms.assign(w=firms["w"].where(inside, -1), x0=firms["x0"].where(inside, np.inf))
    options = {"weights": "w", "k": 8, "selection": "cube", "rng": 1}
    unknown = f"unknown in {firms['limit'].isna().sum()} rows"
    with pytest.warns(bk.IncompleteDataWarning, match=unknown):
        result = bk.impute(spoilt, "y", ["x0", "x1"], where="limit > 2", **options)
    alone = bk.impute(firms[inside], "y", ["x0", "x1"], **options)
    pd.testing.assert_frame_equal(result.data[inside], alone.data)
    pd.testing.assert_frame_equal(result.data[~inside], spoilt[~inside])
    assert f"{(~inside).sum()} rows neither gave nor received" in result.summary()
    with pytest.raises(bk.InputError, match="no donor"):
        bk.impute(firms, "y", "x0", where="donor.w > 1")


def test_where_on_the_target_does_not_quietly_drop_the_recipients(firms):
    with pytest.raises(bk.InputError, match=r"'y' is missing in 78 rows.*missing\(y\) or"):
        bk.impute(firms, "y", "x0", where="y > 0")
    assert len(bk.impute(firms, "y", "x0", where="missing(y) or y > 0").donors) == 78


@pytest.mark.parametrize(
    ("column", "constant"),
    [
        (pd.Series([0.1, 0.2, 0.3], dtype="float32"), 0.2),
        (pd.Series(pd.date_range("2020-12-30", periods=3, tz="Europe/Zurich")), "2020-12-31"),
        (pd.Series([1, 2, 3], dtype=pd.CategoricalDtype([3, 2, 1], ordered=True)), 2),
    ],
    ids=["single precision", "time zone", "declared order"],
)
@pytest.mark.parametrize(("sign", "method"), [("<", "lt"), ("<=", "le"), ("==", "eq"), (">", "gt")])
def test_comparisons_with_constants_agree_with_pandas(column, constant, sign, method):
    data = pd.DataFrame({"c": column.repeat(2).array, "x": 0, "y": [1, None] * 3})
    result = bk.impute(data, "y", "x", where=f"c {sign} {constant!r}")
    expected = getattr(data["c"], method)(constant) & data["y"].isna()
    assert result.imputed["y"].tolist() == expected.tolist()


def test_a_long_list_of_alternatives(firms):
    rule = " or ".join(f"y>{i}" for i in range(2, 402))
    assert (
        bk.impute(firms, "y", "x0", rules=rule, balance_on=[]).data["y"][firms["y"].isna()] > 2
    ).all()


def test_balance_on_changes_the_totals_kept_but_not_the_neighbours(firms):
    plan = bk.calibrate(firms, "y", ["x0", "x1"], weights="w", k=9, balance_on="net income")
    np.testing.assert_equal(oracles.lists_of(plan), oracles.nearest(firms, ["x0", "x1"], 9))
    kept, other = oracles.weighted_gap(firms, ["net income", "x0"], plan.probabilities)
    assert abs(kept) < 1e-6 < abs(other)


def chosen_column(columns, spelled):
    """Each column is 1 in its own pair of rows, so the filled cell tells which was meant."""
    marks = np.eye(len(columns)).repeat(2, axis=0)
    data = pd.DataFrame(marks, columns=pd.Index(columns, dtype=object))
    data = data.assign(x=0, y=[1, None] * len(columns))
    (row,) = bk.impute(data, "y", "x", where=f"{spelled} == 1").donors["recipient"]
    return columns[row // 2]


@pytest.mark.parametrize(
    ("spelled", "meant"),
    [
        ("`net\nincome`", "net income"),
        ("`Q1\nDrives?`", "Q1\nDrives?"),
        ("`Q1 Drives?`", "Q1 Drives?"),
        (r"`a\tb`", r"a\tb"),
        (r"column('a\tb')", "a\tb"),
        ("`a``b`", "a``b"),
        ("COLUMN", "column"),
        ("column", "column"),
        ("`7`", 7),
        ("`8`", "8"),
        ("column(8)", 8),
        ("column(9)", "9"),
    ],
)
def test_each_spelling_means_its_own_column(spelled, meant):
    columns = ["net income", "Q1\nDrives?", "Q1 Drives?", r"a\tb", "a\tb", "a``b", "a`b", "column"]
    assert chosen_column([*columns, 7, "8", 8, "9"], spelled) == meant


def test_a_name_that_fits_two_columns_is_refused():
    day = pd.Timestamp("2020-01-01")
    for columns, spelled in ((["ab", "AB"], "Ab"), ([day, str(day)], f"`{day}`")):
        with pytest.raises(bk.InputError, match="could be the column"):
            chosen_column(columns, spelled)


@pytest.mark.parametrize(
    ("follow_up", "spelled"),
    [
        ("`km`", "`km`"),
        ("km: a\nyear", "km: a\nyear"),
        ("km: a\nyear", r"column('km: a\nyear')"),
        ("km: a year", " `KM: a year` "),
    ],
)
def test_the_command_takes_a_skip_pattern_between_awkward_names(bknn, follow_up, spelled):
    rng = np.random.default_rng(0)
    owns = np.arange(40) % 2
    km = pd.Series(rng.normal(size=40)).where((owns == 1) & (np.arange(40) > 6))
    data = pd.DataFrame({"Owner`s\tcar": owns, "km": rng.normal(size=40), follow_up: km})
    data.to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "--applies", rf"{spelled}: column('Owner`s\tcar') == 1")
    assert pd.read_csv("in_completed.csv")[follow_up].notna().tolist() == (owns == 1).tolist()
