"""Which cells a code finds, however they are spelled or stored."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    guesses,
    package_file,
    parquet_file,
    refusal,
    text_file,
    values,
    workbook,
)

import bknn_opt as bk
from bknn_opt._files import ReadOptions, open_table

pytestmark = IN_AN_EMPTY_FOLDER


@pytest.mark.parametrize(
    ("cells", "code", "expected"),
    [
        ("a -9 -9.0 -9.00 -9,0 -9,00", "−9", ["a", None, None, None, None, None]),
        ("a 9 b", "9.000", ["a", None, "b"]),
        ("a b c 0.5.0 0.5", "0.5", ["a", "b", "c", "0.5.0", None]),
        ("1 -9e0 -9.0000", "-9", [1, None, None]),
        ("1 10", "1_0", [1, 10]),
        ("a b nan", "NAN", ["a", "b", None]),
        ("true false", "true", [None, False]),
    ],
)
def test_a_code_finds_the_spellings_of_its_number(cells, code, expected):
    assert values(text_file(cells), na=code) == expected


def test_among_names_a_code_finds_only_its_own_spelling():
    assert values(text_file("9.0 9.1 9"), na=9, categorical="x") == ["9.0", "9.1", None]
    assert values(text_file("9.0 1 9"), na=9, categorical="x") == [None, 1, None]


def test_codes_found_by_value_are_listed_with_their_flag():
    path = text_file("1 -9e0 -8e0")
    assert guesses(path, na=-9, skip_code=-8) == [
        "'-9' is missing (--na)",
        "'-8' does not apply, and stays (--skip-code)",
    ]
    assert bk.read(path, skip_code="x=-8")["x_skipped"].tolist() == [False, False, True]
    assert values(text_file("NA -8e0 1"), skip_code=-8) == [None, None, 1]


@pytest.mark.parametrize(
    ("cells", "kind", "code", "found"),
    [
        ([99.9], pa.float32(), "99.9", True),
        ([float(np.float32(99.9))], pa.float64(), "99.9", True),
        ([1e8], pa.float64(), "99999999", False),
        ([1e8], pa.float32(), "99999999", True),
        ([np.inf], pa.float32(), "1e300", False),
        ([Decimal("9.500")], pa.decimal128(18, 3), "9.5", True),
        ([Decimal(2**53 + 1)], pa.decimal128(16, 0), str(2**53), False),
        ([True], pa.bool_(), "x=1", True),
        ([False], pa.bool_(), "x=0", True),
        ([True], pa.bool_(), "x=0", False),
        ([True], pa.bool_(), "x=2", False),
        ([True], pa.bool_(), "1", False),
        ([True], pa.bool_(), "true", True),
        ([9], pa.time32("s"), "9000", True),
        ([9], pa.timestamp("us"), "9", True),
    ],
)
def test_a_code_finds_a_stored_number_at_its_precision(cells, kind, code, found):
    assert (values(parquet_file(cells, kind), na=code, categorical="x") == [None]) == found


def test_a_code_finds_the_number_behind_a_cell_of_a_workbook():
    assert values(workbook([9, 12], "000"), na=9) == [None, "012"]
    assert values(workbook([-9, 99, 45000], "yyyy-mm-dd"), na=[-9, 99])[:2] == [None, None]


def test_a_code_finds_a_cell_by_its_label():
    assert values(package_file("sav", [1.5, 9], labels={9: "refused "}), na="refused") == [
        1.5,
        None,
    ]
    path = package_file("sav", ["a", "r"], labels={"r": "no, never"})
    assert values(path, na="no, never") == ["a", None]


@pytest.mark.parametrize(
    ("code", "skipped"),
    [("x=.a", [1]), (".A", [1]), ("not asked", [1]), ("x=.", [3]), (".", []), ("x=.c", [])],
)
def test_a_skip_code_tells_the_kinds_of_missing_values_apart(code, skipped):
    tags = {"x": ["a", "b"]}
    cells = [1.5, "a", "b", None]
    path = package_file("dta", cells, labels={"a": "not asked"}, missing_user_values=tags)
    marks = bk.read(path, columns=["x", "x_skipped"], skip_code=code)["x_skipped"]
    assert np.flatnonzero(marks).tolist() == skipped


def test_in_text_a_point_is_not_an_empty_cell():
    frame = bk.read(text_file(["1", ".", ""]), skip_code="x=.")
    assert frame["x_skipped"].tolist() == [False, True, False]


def test_a_code_for_one_column_prevails_and_equal_rivals_are_refused():
    path = text_file("1 7")
    assert values(path, na=7, keep="x=7") == [1, 7]
    assert values(path, keep=7, na="x=7") == values(path, na=[7, "7.0"]) == [1, None]
    assert refusal(path, na=7, keep=7).startswith("--na 7 and --keep 7 name the same cells")
    assert refusal(path, na="x=7", skip_code="x=7").startswith("--na x=7 and --skip-code x=7 name")


def test_keep_cannot_make_a_value_of_a_tag():
    path = package_file("dta", [1.5, "a"], missing_user_values={"x": ["a"]})
    assert "(case 2) hold no value to keep" in refusal(path, keep=".a")
    assert "--keep .a cannot act" in refusal(path, keep=[1.5, "+1", ".a"])
    assert values(path, keep=".a", na="x=.a") == values(path, keep=1.5) == [1.5, None]


def test_only_an_idle_code_for_one_column_is_pointed_out():
    path = text_file("yes No")
    assert guesses(path, na=["x=no", "never"]) == ["no cell reads 'no' (--na)"]
    assert guesses(path, skip_code="x=never") == ["no cell reads 'never' (--skip-code)"]
    assert "Did you mean --skip-code x=No?" in refusal(path, skip_code="x=no")
    assert "Did you mean --skip-code x=.a?" in refusal(text_file("1 .a"), skip_code="x=a")


def test_a_label_that_no_cell_has_is_no_misspelling():
    path = package_file("sav", [1.5], labels={8: "Skipped"})
    assert guesses(path, skip_code="x=Skipped") == ["no cell reads 'Skipped' (--skip-code)"]
    assert "Did you mean --skip-code x=Skipped?" in refusal(path, skip_code="x=skipped")


def test_a_code_with_a_comma_must_occur_somewhere():
    path = text_file(["a", " no, never "])
    assert values(path, na="x= no, never") == ["a", None]
    assert "No cell reads '-8,-9'. Repeat --na" in refusal(path, na="-8,-9")


def test_a_marker_is_added_where_it_is_needed_under_a_free_name():
    path = text_file("1 -8", X_Skipped=[5, 6], y=[1, 2])
    frame = bk.read(path, skip_code=[-8, "y=-7"])
    assert frame.attrs["skipped"] == {"x": "x_skipped_2", "y": "y_skipped"}
    assert list(frame) == ["i", "x", "X_Skipped", "y", "x_skipped_2", "y_skipped"]
    assert "skipped" not in bk.read(path, columns=["y"], skip_code=-8).attrs


def test_identifiers_obey_keep_and_their_own_codes_but_not_those_for_all():
    options = ReadOptions(na=["99", "x=98"], keep="NA")
    frame = open_table(text_file("99 98 NA"), options).frame([], labels="x")
    assert frame["x"].fillna("").tolist() == ["99", "", "NA"]
