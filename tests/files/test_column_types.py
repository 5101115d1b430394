"""When a column becomes categories, dates, times or booleans, and what is said if it cannot."""

from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    as_list,
    guesses,
    package_file,
    parquet_file,
    refusal,
    text_file,
    values,
)

import bknn_opt as bk
from bknn_opt._files import ReadOptions, open_table

pytestmark = IN_AN_EMPTY_FOLDER


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ("01 -2 3", "leading zeros"),
        ("+1234567 +4930123456", "like telephone numbers"),
        (f"1 {2**53 + 1}", "too many digits for a number"),
        (f"1 -{2**53 + 1}", "too many digits for a number"),
        ("1 " + "9" * 30, "too many digits for a number"),
        ("+123456", None),
        ("+1234567 5", None),
        ("01 2.5", None),
        ("0 1", None),
    ],
)
def test_whole_numbers_that_name_something_stay_text(cells, reason):
    path = text_file(cells)
    numbers = [float(cell) for cell in cells.split()]
    assert values(path) == (cells.split() if reason else numbers)
    assert guesses(path) == ([f"{reason}, so read as categories (--numeric)"] if reason else [])
    assert values(path, numeric="x") == numbers


def test_a_stored_double_is_a_number_however_long():
    assert values(parquet_file([1e17, 1.0])) == [1e17, 1]


def test_three_spellings_of_true_and_false_are_booleans():
    frame = bk.read(text_file("TRUE True true FALSE False false NA"))
    assert frame["x"].dtype == "boolean"
    assert as_list(frame["x"]) == [True] * 3 + [False] * 3 + [None]
    assert values(text_file("TRUE maybe")) == ["TRUE", "maybe"]


def test_a_word_that_resembles_a_date_among_others_is_a_category():
    assert values(text_file("1May24 other")) == ["1May24", "other"]


def test_only_the_zero_of_sas_becomes_zero():
    zeros = "5.397605e-79 5.398E-79 5.4e-079 5.40e-79"
    others = [5.3e-79, 5.41e-79, 5.399e-79, 5.4e-179]
    assert values(text_file([*zeros.split(), *others])) == [0, 0, 0, 0, *others]
    assert values(text_file("5,4e-79 0,5")) == [0, 0.5]
    assert guesses(text_file("5.4e-79 1"), na="5.4e-79") == ["'5.4e-79' is missing (--na)"]


@pytest.mark.parametrize(
    "cell",
    [
        *["12%", "3‰", "$1,200", "€ 5", "£.5", "(35)", "35-", "35–", "'12", "=12", "1’2€"],
        *["US$5", "EUR 5", "5 USD", "GBP5", "CHF 1'200", "5 kr", "5 kr."],
    ],
)
def test_amounts_with_a_unit_are_not_taken_for_categories(cell):
    assert f"seems to hold numbers, but 1 cell cannot be read so: {cell!r}" in refusal(
        text_file([cell])
    )


@pytest.mark.parametrize(
    ("cells", "refused"),
    [("1 1 a b", True), ("1 1 a b b", False), ("1 2 a a a", True), ("1 2 a b b", False)],
)
def test_numbers_prevail_in_half_the_cells_or_most_of_the_values(cells, refused):
    path = text_file(cells)
    if refused:
        assert "seems to hold numbers" in refusal(path)
    else:
        assert guesses(path) == [
            "mostly words with some numbers, so read as categories (--numeric)"
        ]


def test_stray_cells_are_listed_with_their_lines_and_the_flags_that_fit():
    assert refusal(text_file("1 2 3 dk dk 4")) == (
        "Column 'x' seems to hold numbers, but 2 cells cannot be read so: 'dk' in line 5 and 1 "
        "more. Correct the file, or give --na x=dk if that means missing (--skip-code if the "
        "question did not apply), or --categorical x if the column holds categories."
    )


@pytest.mark.parametrize(
    ("words", "end"),
    [
        ("abcde", "."),
        ("abcdef", ", and 1 other spelling."),
        ("abcdefg", ", and 2 other spellings."),
    ],
)
def test_five_stray_spellings_are_shown(words, end):
    message = refusal(text_file(list(words)), numeric="x")
    assert f"'e' in line 6{end} Correct" in message
    assert "--na x=e if" in message
    assert "--categorical" not in message


@pytest.mark.parametrize(
    ("cells", "offered"),
    [
        ("1 2 3%", True),
        ("1 2 3abc", True),
        ("1 2 90plus", False),
        ("1 2 3% refused", True),
        ("2024-01-05 3%", False),
    ],
)
def test_marks_are_offered_for_stray_cells_that_may_be_numbers(cells, offered):
    assert ("--decimal and --thousands" in refusal(text_file(cells))) == offered


@pytest.mark.parametrize(
    ("cells", "flag"),
    [
        ([*range(19), "dk"], "--categorical x"),
        ([*range(20), "dk"], "--na x=dk"),
        ([*range(20), "90plus"], None),
        ([*range(20), *"abcdef"], None),
        (["2024-01-05", "dk"], "--na x=dk"),
        (["1/2/24"], "--categorical x"),
        (["2024-02-30"], "--categorical x"),
        (["01/02/2024"], "--categorical x"),
    ],
)
def test_the_likeliest_flag_is_offered_for_each_column_in_doubt(cells, flag):
    lines = refusal(text_file(cells, y=["1/2/24"] * len(cells))).splitlines()
    assert lines[0] == "2 columns are in doubt."
    assert lines[-2] == f"If they fit the data, these flags settle {'them all' if flag else 'y'}:"
    assert lines[-1] == (f"{flag} --categorical y" if flag else "--categorical y")


def test_no_flags_are_offered_if_none_is_likelier():
    assert "these flags" not in refusal(text_file("1.234", y=["2.345"]))


def test_an_offered_name_with_a_comma_is_quoted_for_the_shell_and_as_a_list():
    assert """--categorical '"a,b"'""" in refusal(text_file("1", **{"a,b": ["1/2/24"]}))


@pytest.mark.parametrize(
    ("cells", "doubtful"),
    [
        (["Some", "None", ""], "None"),
        (["Some", "None"], None),
        (["US", "NA", ""], "NA"),
        (["US", "NA", "dk"], None),
        (["US", "NA", "skip"], None),
        (["US", "USA", "NA", ""], None),
        (["us", "NA", ""], None),
    ],
)
def test_none_and_na_beside_other_missing_cells_may_be_answers(cells, doubtful):
    path = text_file(cells)
    codes = {"na": "dk", "skip_code": "skip"}
    if doubtful:
        assert f"--keep x={doubtful} if it is, or --na x={doubtful} if" in refusal(path, **codes)
    else:
        assert values(path, **codes)[-1] is None


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        ("10 9 -1 0 9.0 9,00", [-1, 0, 9, 10]),
        ("1.10 1.1", ["1.1", "1.10"]),
        ("1.000 2", ["1.000", "2"]),
        ("01 2", ["01", "2"]),
        ("1" * 15, [int("1" * 15)]),
        ("1" * 16, ["1" * 16]),
    ],
)
def test_whole_codes_stay_numbers_as_categories(cells, levels):
    column = bk.read(text_file(cells), categorical="x")["x"]
    assert column.cat.categories.tolist() == levels
    assert not column.cat.ordered


def test_text_that_looks_alike_is_one_category_and_twins_are_pointed_out():
    assert values(text_file(["é b", "e\u0301\u00a0b"])) == ["é b", "é b"]
    assert guesses(text_file("yes Yes no No")) == ["'No' and 'no' count as different categories"]


@pytest.mark.parametrize("levels", [["low", "dk", "high"], ["3", "dk", "1"]])
def test_a_missing_code_leaves_the_order_of_the_other_levels(levels):
    cells = pa.DictionaryArray.from_arrays([2, 1, 0], levels, ordered=True)
    column = bk.read(parquet_file(cells), na="dk")["x"]
    assert column.cat.ordered
    assert column.cat.categories.astype(str).tolist() == [levels[0], levels[2]]
    assert column.cat.codes.tolist() == [1, -1, 0]


def test_value_labels_name_the_categories_if_every_code_has_one():
    path = package_file("sav", [1, 2, 3], labels={1: "no ", 2: "yes", 3: "yes"})
    assert values(path) == ["no", "yes (2)", "yes (3)"]
    assert guesses(path) == ["categories named by the value labels (--numeric or --categorical)"]


def test_labels_for_half_of_the_codes_leave_amounts_and_more_are_a_doubt():
    labels = {1: "a", 2: "b"}
    assert guesses(package_file("sav", [1, 2, 3, 4], labels=labels)) == [
        "the labelled 1 'a', 2 'b' counts like any other value (--na or --categorical)"
    ]
    assert "but not for 3." in refusal(package_file("sav", [1, 2, 3], labels=labels))


def test_text_codes_that_are_mostly_labelled_name_the_categories_themselves():
    path = package_file("sav", ["1", "2", "3"], labels={"1": "a", "2": "b"})
    assert values(path) == ["1", "2", "3"]
    assert guesses(path) == [
        "not all codes are labelled, so the codes name the categories (--numeric)"
    ]


@pytest.mark.parametrize(
    ("cells", "first", "order"),
    [
        (["2024/3/5", "2024.12.1"], "2024-03-05", None),
        (["2024-3-5 7:05"], "2024-03-05 07:05", None),
        (["2024-03-05T07:05:09.1234567"], "2024-03-05 07:05:09.123456", None),
        (["2024-03-05T07:05+02:00", "2024-03-05T07:05Z"], "2024-03-05 05:05Z", None),
        (["2024-03-05 07:05:00-0130"], "2024-03-05 08:35Z", None),
        (["5.3.2024"], "2024-03-05", "day"),
        (["5/3/2024", "13/3/2024"], "2024-03-05", "day"),
        (["5-3-2024", "3-13-2024"], "2024-05-03", "month"),
        (["5 MAR 2024", "05-Mar-2024", "2024-01-01"], "2024-03-05", None),
    ],
)
def test_dates_are_read_in_the_order_that_the_column_shows(cells, first, order):
    path = text_file(cells)
    assert values(path)[0] == pd.Timestamp(first)
    assert guesses(path) == ([f"dates with the {order} first (--categorical)"] if order else [])


def test_every_month_is_known_by_its_name():
    days = pd.date_range("2024-01-01", periods=12, freq="MS")
    assert values(text_file([f"1{day.month_name()[:3]}2024" for day in days])) == days.tolist()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-01-01", "1/2/2024"], "in dates such as '1/2/2024' the day or the month"),
        (["13/1/2024", "1/13/2024"], "some are not in the calendar"),
        (["1.13.2024"], "some are not in the calendar"),
        (
            ["1/2/24", "11/12/24", "01.02.24", "5 März 24", "15-September-2024"],
            "as '1/2/24', which",
        ),
    ],
)
def test_dates_that_could_be_misread_are_refused(cells, message):
    assert message in refusal(text_file(cells))


def test_times_are_seconds():
    path = text_file("0:00:01 1:02:03.5 -0:59:59,25 123456:00:00 0:00:00.123456789")
    assert values(path) == [1, 3723.5, -3599.25, 123456 * 3600, 0.123456789]
    assert guesses(path) == ["times are taken in seconds (--categorical)"]


@pytest.mark.parametrize(("kinds", "rows", "few"), [(12, 36, True), (13, 39, False), (2, 5, False)])
def test_up_to_twelve_times_that_recur_thrice_are_categories(kinds, rows, few):
    cells = [f"{row % kinds}:00:00" for row in range(rows)]
    path = text_file(cells)
    seconds = [row % kinds * 3600 for row in range(rows)]
    assert values(path) == (cells if few else seconds)
    assert guesses(path)[0].startswith("a few times that recur") == few
    assert values(path, numeric="x") == seconds


def test_times_without_seconds_are_categories_unless_they_are_called_numeric():
    path = text_file("1:00:00 1:00:00 1:00:00 8:30 8:30 8:30")
    assert guesses(path) == ["times without seconds, such as 8:30, are categories (--numeric)"]
    assert values(path, numeric="x")[2:4] == [3600, 30600]
    assert guesses(path, numeric="x")[1] == "8:30 is hours and minutes"


@pytest.mark.parametrize("stray", ["0:60:00", "0:00:60", "late"])
def test_a_stray_cell_among_times_is_named(stray):
    message = f"seems to hold times, but 1 cell cannot be read so: {stray!r}"
    assert message in refusal(text_file(["1:00:00", stray]))
    assert message in refusal(text_file(["8:30", stray]), numeric="x")
    assert values(text_file(["8:30", "late"])) == ["8:30", "late"]


@pytest.mark.parametrize(
    ("cells", "options", "expected", "example"),
    [
        ("1:00:00 2:00:00", {}, ["1:00:00", "2:00:00"], None),
        ("1:00:00 2:00:00", {"numeric": "x"}, [3600, 7200], None),
        ("NA NA", {}, [None, None], None),
        ("1.5 2 2.00", {}, [1.5, 2, 2], None),
        ("2 1.1 1.10", {}, ["2", "1.1", "1.10"], "1.1"),
        ("1,5 2 1", {"numeric": "x"}, [1.5, 2, 1], None),
        ("a b", {}, ["a", "b"], None),
        ("12 13 12A", {}, ["12", "13", "12A"], "12A"),
    ],
)
def test_columns_that_only_name_groups_keep_them_apart(cells, options, expected, example):
    table = open_table(text_file(cells), ReadOptions(**options))
    assert as_list(table.frame(["x"], groups=["x"])["x"]) == expected
    named = [f"x: cells such as {example!r} are names of groups (--na or --numeric)"]
    assert [guess for guess in table.guesses if "groups" in guess] == (named if example else [])


def test_none_is_questioned_in_a_column_of_groups_too():
    with pytest.raises(bk.InputError, match="'None' may be a real answer"):
        open_table(text_file(["a", "None", ""])).frame(["x"], groups=["x"])


def test_identifiers_keep_their_spelling_and_lose_only_stored_zeros():
    assert open_table(text_file("1.0 1")).frame([], labels="x")["x"].tolist() == ["1.0", "1"]
    path = parquet_file([Decimal("10.00"), Decimal("1.50")])
    assert open_table(path).frame([], labels="x")["x"].tolist() == ["10", "1.50"]


def test_a_level_that_no_row_has_still_counts_among_ordered_codes():
    cells = pa.DictionaryArray.from_arrays([0], ["1", "more"], ordered=True)
    assert bk.read(parquet_file(cells))["x"].cat.categories.tolist() == ["1", "more"]


@pytest.mark.parametrize("ordered", [False, True])
def test_numbers_that_pandas_stored_as_categories_come_back_as_such(ordered):
    column = pd.Categorical([2, 1], ordered=ordered)
    pd.DataFrame({"x": column}).to_parquet("in.parquet")
    assert bk.read("in.parquet")["x"].dtype == column.dtype


def test_words_that_arrow_stored_as_categories_are_never_missing_or_numbers():
    assert values(parquet_file(pa.array(["NA", "1.5", "2"]).dictionary_encode())) == [
        "NA",
        "1.5",
        "2",
    ]


def test_an_unknown_extension_type_is_pointed_out_if_it_holds_numbers():
    about = {"ARROW:extension:name": "lab.grams"}
    schema = pa.schema(
        [pa.field("x", "int64", metadata=about), pa.field("t", "string", metadata=about)]
    )
    pq.write_table(pa.table([[1], ["a"]], schema=schema), "in.parquet")
    assert bk.read("in.parquet").attrs["guesses"] == ["x: lab.grams is taken as its stored numbers"]
