"""The exact values that scale_by, parts_of and unit write, where each recipient has one donor."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._engine.finder import proportional_size
from bknn_opt._survey.build import build_survey

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.errors.BknnWarning")


def nearest(data, target, **options):
    """Each recipient takes from the row nearest in x, which is by default its position."""
    data = pd.DataFrame(data)
    if "x" not in data:
        data["x"] = np.arange(len(data)) ** 2
    return bk.impute(data, target, "x", **{"k": 1, "balance_on": [], "rng": 1} | options)


def warned(result):
    return " ".join(map(str, result.warnings))


@pytest.mark.parametrize(
    ("given", "dtype", "written"),
    [
        (10, "float64", 3),
        (1.1, "float64", 0.4),
        (1.1, "float32", 0.4),
        (1.1, "Float32", 0.4),
        (1.000001, "float64", 0.333334),
        (1.0000001, "float64", 1.0000001 / 3),
        (-1, "float64", 0),
    ],
)
def test_a_scaled_value_has_the_columns_decimals_up_to_six(given, dtype, written):
    data = {"y": pd.array([None, given], dtype), "size": [1, 3]}
    value = nearest(data, "y", scale_by="size").data["y"][0]
    assert value == pytest.approx(written, rel=1e-12 if dtype == "float64" else 1e-6)
    assert not np.signbit(value)


def test_rows_out_of_scope_set_no_decimals_and_need_no_size():
    data = {"y": [NAN, 10, 0.25, NAN], "size": [0.5, 1.5, 0, NAN]}
    result = nearest(data, "y", scale_by="size", exclude=[2, 3])
    assert result.data["y"][0] == 3
    assert not result.warnings


@pytest.mark.parametrize("size", [0, -1, NAN])
def test_a_size_must_be_above_zero_to_give_or_to_receive(size):
    result = nearest({"y": [NAN, 50, 8], "size": [1, size, 2]}, "y", scale_by="size")
    assert result.data["y"][0] == 4
    assert "in 1 row (1), which cannot donate" in warned(result)
    with pytest.raises(bk.InputError, match=r"zero or negative in 1 row \(0\)"):
        nearest({"y": [NAN, 8], "size": [size, 2]}, "y", scale_by="size")


def test_with_a_size_an_amount_keeps_its_total_and_a_level_its_total_size():
    data = {
        "y": [NAN, NAN, 1, 2, 3],
        "size": [2, 5, 1, 4, 0],
        "w": [3, 1, 1, 1, 1],
        "x": [6, 10, 2, 16, 9],
        "kind": list("ababa"),
    }
    options = {"scale_by": "size", "weights": "w", "on_infeasible": "knn"}
    result = nearest(data, "y", balance_on=["x", "kind"], **options)
    table = result.balance.set_index("variable")
    assert table["wanted"].to_dict() == pytest.approx({"x": 28, "kind=a": 6, "kind=b": 5})
    # The row without a size counts with the median ratio.
    spread = np.std([3, 2, 2, 4, 2.5], ddof=1)
    assert table["std_gap"]["x"] == pytest.approx(abs(table["gap"]["x"]) / 11 / spread)


def parts(rows, dtype=float):
    data = pd.DataFrame(rows, columns=["a", "b", "c", "total"], dtype=dtype)
    return nearest(data, ["a", "b", "c"], parts_of="total")


@pytest.mark.parametrize(
    ("recipient", "donor", "written", "how"),
    [
        ([NAN, NAN, 4, 10], [1, 2, 9, 12], [2, 4, 4], "prorated"),
        ([NAN, NAN, NAN, 10], [1, 1, 1, 3], [4, 3, 3], "prorated"),
        ([NAN, NAN, NAN, 1], [0, 1, 2, 3], [0, 0, 1], "prorated"),
        ([NAN, NAN, NAN, 4], [0, 1, 1, 2], [0, 2, 2], "prorated"),
        ([NAN, NAN, 0, 1], [0.1, 0.2, 0.05, 0.35], [0.33, 0.67, 0], "prorated"),
        ([NAN, NAN, 0, 0.7], [1, 2, 0, 3], [0.2, 0.5, 0], "prorated"),
        ([NAN, NAN, 0, 1], [1 / 7, 2 / 7, 0, 3 / 7], [1 / 3, 2 / 3, 0], "prorated"),
        ([NAN, 0.1, 0.2, 0.7], [1, 2, 0, 3], [0.4, 0.1, 0.2], "deduced"),
        ([NAN, NAN, 5, 5], [1, 2, 0, 3], [0, 0, 5], "deduced"),
        ([NAN, NAN, 1 / 3 + 1e-11, 1 / 3], [1, 2, 0, 3], [0, 0, 1 / 3 + 1e-11], "deduced"),
    ],
)
def test_the_rest_of_a_total_is_shared_out_or_deduced(recipient, donor, written, how):
    result = parts([recipient, donor])
    assert result.data.loc[0, ["a", "b", "c"]].tolist() == pytest.approx(written, abs=1e-14)
    assert set(result.ledger["how"]) == {how}


@pytest.mark.parametrize(
    ("recipient", "message"),
    [
        ([NAN, NAN, 1 / 3 + 1e-8, 1 / 3], "is below the sum"),
        ([NAN, NAN, 1e10 + 1, 1e10], "is below the sum"),
        ([NAN, NAN, -0.5, 3], "'c' is negative"),
        ([NAN, NAN, 1, NAN], "'total' is missing"),
    ],
)
def test_parts_that_cannot_add_up_are_refused(recipient, message):
    with pytest.raises(bk.InputError, match=message):
        parts([recipient, [1, 2, 0, 3]])


def test_a_part_stored_as_whole_numbers_cannot_share_a_total_with_decimals():
    with pytest.raises(bk.InputError, match="'c' is stored as whole numbers"):
        parts([[NAN, NAN, 1, 2.5], [1, 2, 0, 3]], dtype=None)


def test_a_donor_needs_some_of_the_missing_parts_and_may_have_one_deduced():
    result = parts([[NAN, NAN, 1, 9], [0, 0, 5, 5], [0, 0, 0, 0], [NAN, 3, 0, 4]])
    assert result.data.loc[0, ["a", "b"]].tolist() == [2, 6]
    assert "All parts are zero in 1 row (2)" in warned(result)
    assert "do not add up" not in warned(result)


def test_only_complete_rows_are_said_not_to_add_up():
    rows = [[NAN, 1, 1, 9], [1, 1, 1, 2], [1, 1, 1, 3.5], [0, 0, 0, 0], [1, 1, 1, NAN]]
    result = parts(rows)
    assert "do not add up to 'total' in 2 rows (1, 2)" in warned(result)
    assert "All parts are zero" not in warned(result)


@pytest.mark.parametrize("column", [[True, True], ["a", "b"]])
def test_a_size_must_be_an_amount(column):
    with pytest.raises(bk.InputError, match="must hold amounts"):
        nearest({"y": [NAN, 1], "size": column}, "y", scale_by="size")


@pytest.mark.parametrize("option", ["scale_by", "parts_of"])
def test_computed_values_are_predicted_as_ratios(option):
    total = np.linspace(0.25, 4, 16)
    data = pd.DataFrame({"a": total / 4, "b": total * 3 / 4, "total": total})
    data.loc[[0, 9], ["a", "b"]] = NAN
    options = {option: "total", "distance": "predictive"}
    table = nearest(data, ["a", "b"], **options).balance
    weight = total[[0, 9]].sum() if option == "scale_by" else 2
    assert table["wanted"].tolist() == pytest.approx([weight / 4, weight * 3 / 4])


def test_members_get_their_units_value_or_that_of_the_member_who_has_the_donors():
    data = {
        "home": list("abacbcd"),
        "x": [0, 1, 0, 9, 1, 9, 8],
        "y": [NAN, NAN, NAN, 7, 5, NAN, NAN],
    }
    result = nearest(data, "y", unit="home")
    assert result.data["y"].tolist() == [5, 5, 5, 7, 5, 7, 7]
    ledger = result.ledger.sort_values("recipient")
    assert ledger["donor"].tolist() == [4, 4, 4, 3, 3]
    assert ledger["how"].tolist() == ["copied", "shared", "copied", "shared", "copied"]
    assert not result.warnings


@pytest.mark.parametrize(
    "option",
    [{"weights": "v"}, {"scale_by": "v"}, {"classes": "v"}, {"rules": "y < v"}],
)
def test_members_must_agree_on_what_defines_the_step(option):
    data = {"home": list("aaabc"), "v": [8, 9, 8, 8, 8], "x": 1, "y": [1, 1, 1, NAN, 2]}
    with pytest.raises(bk.InputError, match=r"'v' differs within a unit, in 3 rows \(0, 1, 2\)"):
        nearest(data, "y", unit="home", **option)


def test_a_unit_takes_a_category_from_its_first_member_that_has_one():
    data = {"home": list("aaabc"), "x": [None, *"uvvu"], "y": [NAN, NAN, NAN, 1, 2]}
    result = nearest(data, "y", unit="home")
    assert result.data["y"].tolist() == [2, 2, 2, 1, 2]
    assert "Members of one home differ in x" in warned(result)


def test_a_member_out_of_scope_is_named_only_if_its_unit_then_needs_a_donor():
    data = {"home": list("aabbbcc"), "x": 1, "y": [3, NAN, 4, 4, NAN, NAN, NAN]}
    result = nearest(data, "y", unit="home", exclude=[0, 2, 5])
    assert "although a member has a value, in 1 row (0)" in warned(result)
    assert result.data["y"].fillna(0).tolist() == [3, 4, 4, 4, 4, 0, 4]


SIZE = np.linspace(1, 9, 40)


def offered(y, recipient=20.0, **columns):
    """The auxiliary that the remedy scale_by would name."""
    columns = columns or {"size": SIZE}
    data = pd.DataFrame({"y": y} | columns)
    data.loc[len(data)] = [NAN, *[recipient] * len(columns)]
    return proportional_size(build_survey(data, bk.Step("y", list(columns), rng=1)), columns)


@pytest.mark.parametrize(
    ("power", "found"), [(0.69, None), (0.71, "size"), (1.29, "size"), (1.31, None)]
)
def test_a_size_is_offered_if_the_slope_on_logarithms_is_near_one(power, found):
    assert offered(5 * SIZE**power) == found


@pytest.mark.parametrize(("misfit", "found"), [(0.49, "size"), (0.51, None)])
def test_a_size_is_offered_if_its_ratio_leaves_half_the_deviation_at_most(misfit, found):
    """Sizes of 1, 1, 4, 4, 7, 7 lie 2 from their mean on average, and have a mean of 4."""
    size = np.repeat([1.0, 4, 7], 2)
    # A relative error e leaves 4e on average, of a deviation that becomes 2 + 4e/3.
    error = misfit / (2 - 2 * misfit / 3)
    assert offered(3 * size * (1 + error * np.tile([1, -1], 3)), size=size) == found


def test_the_best_size_is_offered_if_it_has_three_values_and_every_recipient_has_one():
    assert offered(SIZE, rough=SIZE + 0.5, size=2 * SIZE) == "size"
    assert offered(SIZE, recipient=0.0) is None
    assert offered([1, 2, 3], recipient=0.5, size=[1.0, 2, 3]) == "size"
    assert offered([1, 2, 2], size=[1.0, 2, 2]) is None
    assert offered([0, *SIZE, 500], size=[0.1, *SIZE, 0]) == "size"


def test_a_size_is_offered_only_among_the_named_and_if_it_fits_every_target():
    data = pd.DataFrame({"size": SIZE, "y": 2 * SIZE, "flat": np.cos(SIZE) + 2, "word": "a"})
    data.loc[[0, 1], ["y", "flat", "word"]] = None

    def found(targets, names=("size",), table=data, **options):
        survey = build_survey(table, bk.Step(targets, "size", rng=1, **options))
        return proportional_size(survey, names)

    assert found("y") == "size"
    assert found("y", names=()) is None
    assert found(["y", "flat"]) is None
    assert found(["y", "word"]) is None
    assert found("y", table=data.assign(size=[0, *SIZE[1:]])) is None
    assert found("y", table=data.assign(y=[*data["y"][:-1], 1e4]), exclude=[39]) == "size"


def test_the_members_of_a_unit_share_parts_that_are_deduced_or_prorated():
    rows = [[1, 3, 4], [NAN, NAN, 8], [NAN, 5, 7], [NAN, NAN, NAN], [NAN, NAN, NAN]]
    data = pd.DataFrame(rows, columns=["a", "b", "total"])
    data = data.assign(home=list("abcbc"), x=[0, 0, 9, 0, 9])
    result = nearest(data, ["a", "b"], parts_of="total", unit="home")
    assert result.data[["a", "b"]].to_numpy().tolist() == [[1, 3], [2, 6], [2, 5], [2, 6], [2, 5]]


def test_the_first_row_of_the_table_shares_its_value_with_its_unit():
    data = {"home": list("aab"), "x": 1, "y": [3, NAN, 4]}
    assert nearest(data, "y", unit="home").data["y"].tolist() == [3, 3, 4]


def test_the_slack_in_a_total_without_decimals_grows_with_it():
    result = parts([[NAN, NAN, 1e6 / 3 + 1e-5, 1e6 / 3], [1, 2, 0, 3]])
    assert result.data.loc[0, ["a", "b"]].tolist() == [0, 0]


def test_a_ratio_that_is_missing_bars_its_row_and_does_not_enter_the_median():
    data = {"y": [NAN, 1, 2, 3, 4], "size": [1, 1, 1, 0, 0], "x": [3, NAN, 7, 1, NAN]}
    result = nearest(data, "y", scale_by="size", balance_on="x", on_infeasible="knn")
    assert result.balance["std_gap"][0] == pytest.approx(4 / np.std([3, 7, 5], ddof=1))


def test_parts_in_single_precision_add_up_as_they_were_written():
    result = parts([[NAN, NAN, 0.1, 0.1], [0.1, 0.2, 0.7, 1.0]], dtype="float32")
    assert result.data.loc[0, ["a", "b"]].tolist() == [0, 0]
    assert not result.warnings


def test_a_member_out_of_scope_need_not_agree_and_a_missing_cell_is_no_disagreement():
    data = {"home": list("aaaab"), "x": 1, "y": [1, 2, NAN, 1, 5]}
    assert nearest(data, "y", unit="home", exclude=[1]).data["y"][2] == 1
    with pytest.raises(bk.InputError, match=r"in 3 rows \(0, 1, 3\)"):
        nearest(data, "y", unit="home")
