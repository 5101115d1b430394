"""Numbers spelled as text: marks, separators, and commas that may list ticked answers."""

import re
from math import inf

import pytest
from tiny_files import IN_AN_EMPTY_FOLDER, guesses, refusal, text_file, values, workbook

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER


@pytest.mark.parametrize(
    ("cells", "numbers", "guessed"),
    [
        (["+1", "−2.5", ".5", "3.", "1e3", "2E-2", "1e+2"], [1, -2.5, 0.5, 3, 1000, 0.02, 100], []),
        (["inf", "-Inf", "Infinity", "1"], [inf, -inf, inf, 1], []),
        ([",5", "1,25e2", "−0,5", "+1"], [0.5, 125, -0.5, 1], ["decimal comma"]),
        (["1,234.5", "12,345,678"], [1234.5, 12345678], ["comma separates thousands"]),
        (["12,34,567", "1,00,00,000"], [1234567, 10**7], ["comma separates thousands"]),
        (["1.234.567", "5"], [1234567, 5], ["point separates thousands"]),
        (["123.456,5"], [123456.5], ["decimal comma", "point separates thousands"]),
        (["1'234", "2’345.5"], [1234, 2345.5], ["apostrophe separates thousands"]),
        (
            ["1 234", "2\u00a0345", "3\u202f456", "4\u2009567"],
            [1234, 2345, 3456, 4567],
            ["space separates thousands"],
        ),
        (["0.123", "1.234"], [0.123, 1.234], []),
        (["1234.567"], [1234.567], []),
    ],
)
def test_a_column_shows_how_its_numbers_are_spelled(cells, numbers, guessed):
    path = text_file(cells)
    assert values(path) == numbers
    found = [guess.partition(" (")[0] for guess in guesses(path)]
    # Any article will do.
    assert [re.sub("^an? ", "", guess) for guess in found] == guessed


@pytest.mark.parametrize("cell", ["1 23", "1 2345", "1234 567", "0 123", "1e", "--1", "1.2.3"])
def test_a_malformed_number_is_named(cell):
    assert f"{cell!r} in line 4" in refusal(text_file(["1", "2", cell]))


@pytest.mark.parametrize(
    ("cell", "options", "number"),
    [
        ("1.234", {"decimal": "point"}, 1.234),
        ("1.234", {"decimal": "Comma"}, 1234),
        ("1.234", {"thousands": "dot"}, 1234),
        ("1.234", {"thousands": ","}, 1.234),
        ("1.234", {"thousands": "none"}, 1.234),
        ("1,234", {"decimal": ","}, 1.234),
        ("1 234,5", {"thousands": "space", "decimal": ","}, 1234.5),
        ("1'234", {"thousands": "apostrophe"}, 1234),
    ],
)
def test_a_flag_settles_the_marks(cell, options, number):
    path = text_file([cell])
    assert values(path, **options) == [number]
    if "thousands" in options or number < 2:
        assert guesses(path, **options) == []


@pytest.mark.parametrize(
    ("sep", "cells", "other", "first"),
    [
        (";", "1.234 2.345", "0,25 10,75", 1234),
        (";", "1.234 2.345", "0.25 NA", 1.234),
        (";", "1,234 2,345", "0.25 1", 1234),
        (";", "1.440 695", "0,25 1", 1440),
        (";", "1.440 69", "47.11 1", 1.44),
        (";", "1.440 695", "47.11 1", None),
        (";", "1.440 -695", "47.11 1", None),
        (";", "1.234 2.345", "1 2", None),
        (";", "1.234 2.345", "0.25 a1", None),
        (",", "1.234 2.345", "1 2", 1.234),
        (",", "1.234 2.345", "0,25 1", None),
        (",", "1,234 2,345", "1 2", None),
    ],
)
def test_other_columns_settle_a_mark_before_three_digits(sep, cells, other, first):
    path = text_file(cells, sep, other=other.split())
    if first is None:
        assert f"is ambiguous: in {cells.split()[0]!r}" in refusal(path, columns=["x"])
    else:
        assert values(path)[0] == first


def test_the_mark_of_other_columns_is_listed_as_a_guess():
    assert guesses(text_file("1.234", y=["0.5"])) == [
        "decimal point, as in other columns (--decimal)"
    ]


def test_columns_that_disagree_or_hold_codes_settle_nothing():
    path = text_file("1.234", a=["0.25"], b=["0,25"])
    assert "is ambiguous" in refusal(path, columns=["x"])
    assert values(path, categorical="a") == [1234]


def test_a_decimal_comma_beside_decimal_points_is_questioned_only_among_commas():
    assert values(text_file("0,25", ";", y=["0.5"])) == [0.25]
    path = text_file("0,25", ",", y=["0.5"])
    assert "'0,25', but other columns have decimal points" in refusal(path)
    assert values(path, thousands="point") == values(path, numeric="x") == [0.25]


def test_cells_after_the_first_thousand_count_too():
    assert values(text_file(["1"] * 1000 + ["0,5", "2,0"]))[-2:] == [0.5, 2]
    assert values(text_file(["1"] * 1000 + ["1 234"]))[-1] == 1234
    assert "'oops' in line 1002" in refusal(text_file(["0.5"] * 1000 + ["oops"]))


def test_stored_numbers_keep_their_value_beside_text_with_another_mark():
    assert values(workbook([1.234, "2.345,5", "0,25"])) == [1.234, 2345.5, 0.25]
    assert values(workbook([1.234, "7"])) == [1.234, 7]


@pytest.mark.parametrize(
    "cells",
    [
        "01,05 10 -9",
        "10,11 05",
        "1,2 2 9999",
        "1,5 20",
        "1,5 66 77 88 95 99 995 999 -1",
        "0 1,5",
        "1,99 99,1",
        "1,100 100,1 1",
        "19,20",
        "7,2 1",
        "7,2 1 -8 96",
        "3,7 3,8 7 21 1 2 4 5 6 9 10",
        "21,1 21,2 21,3 21,4 1 2 3 5,1 6,1 7,1 8,1 9,1 10,1",
    ],
)
def test_cells_that_could_list_ticked_answers_are_questioned(cells):
    assert "could be lists of ticked answers" in refusal(text_file(cells))


@pytest.mark.parametrize(
    "cells",
    [
        "01,01 02",
        "01,5 2",
        "10,10 2",
        "1,05 2",
        "1,5 21",
        "1,5 94",
        "1,5 994",
        "1,2 1000",
        "-1,2 2",
        "20,21",
        "1,97",
        "0,3 1",
        "7,2 8,3 1",
        "3,7 21 1 2 4 5 6 8 9 10 11",
        "3,7 3,8 7 22 1 2 4 5 6 9 10",
        "21,1 21,2 21,3 21,4 1 2 5,1 6,1 7,1 8,1 9,1 10,1",
        "40,1 40,2 40,3 40,4 1 2 3",
        "21,1 21,2 3 4 5 6 7 8 9 10 11",
    ],
)
def test_cells_that_no_list_would_hold_are_decimals(cells):
    assert values(text_file(cells)) == [float(cell) for cell in cells.replace(",", ".").split()]


def test_three_digit_codes_that_never_stand_alone_are_no_lists():
    assert guesses(text_file("1,100 100,1"), decimal=",") == []


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ("1 2.0 1e2", "int64"),
        ("1 2.5", "float64"),
        ("1 NA", "float64"),
        (f"1 {2**53} -{2**53}", "int64"),
        ("1 1e16", "float64"),
        ("1 -1e16", "float64"),
        ("NA NA", "float64"),
    ],
)
def test_numbers_are_integers_if_all_are_there_whole_and_exact(cells, kind):
    assert bk.read(text_file(cells))["x"].dtype == kind
