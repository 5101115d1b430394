"""The bytes of a text output: separators, quotes, new numbers and formulas."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    convert,
    package_file,
    parquet_file,
    raw_file,
    values,
    workbook,
)

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER


def written(name="out.csv"):
    return Path(name).read_bytes().decode()


@pytest.mark.parametrize(
    ("source", "content", "target", "expected", "sep"),
    [
        ("a.csv", "x;y\r0,5;2\r", "b.csv", "x;y;n\r0,5;2;1,5\r", None),
        ("a.csv", "x;y\n0,5;2\n", "b.tab", "x\ty\tn\n0,5\t2\t1,5\n", "\t"),
        ("a.csv", "x,y\n1,2", "b.txt", "x,y,n\n1,2,1.5\n", None),
        ("a.csv", "x\ty\n1\t2\n", "b.csv", "x\ty\tn\n1\t2\t1.5\n", None),
        ("a.txt", "x|y\n1|2\n", "b.csv", "x|y|n\n1|2|1.5\n", None),
        ("a.tsv", "x\ty\n1\t2\n", "b.txt", "x\ty\tn\n1\t2\t1.5\n", None),
        ("a.tsv", "x\ty\n0,5\t2\n", "b.csv", "x;y;n\n0,5;2;1,5\n", ";"),
        ("a.tsv", 'x,\t"y"\nu,v\t"w"\n', "b.csv", '"x,","y",n\n"u,v","w",1.5\n', ","),
        ("a.csv", "sep=;\r\nx;y\r\n1;2\r\n", "b.csv", "sep=;\r\nx;y;n\r\n1;2;1.5\r\n", None),
        ("a.csv", "sep=;\nx;y\n1;2\n", "b.tsv", "x\ty\tn\n1\t2\t1.5\n", "\t"),
        ("a.csv", "x,,y\n1,,2\n", "b.csv", "x,y,n\n1,2,1.5\n", None),
        ("a.csv", "x;y\n1,3;2\n", "b.csv", "x;y;n\n1,3;2;1,5\n", None),
        ("a.csv", "x|y\n1,3|2\n", "b.csv", "x|y|n\n1,3|2|1.5\n", None),
        ("a.csv", 'x,y\n"1,5",2\n', "b.csv", 'x,y,n\n"1,5",2,"1,5"\n', None),
        ("a.csv", "x|y\n0,25|2\n", "b.csv", "x|y|n\n0,25|2|1,5\n", None),
        ("a.csv", "x;y\n0,5;0.5\n", "b.csv", "x;y;n\n0,5;0.5;1.5\n", None),
    ],
)
def test_a_new_column_follows_the_dialect_of_the_input(source, content, target, expected, sep):
    notes = convert(raw_file(content, source), target, added={"n": [1.5]})
    assert written(target) == expected
    assert notes == ([f"the separator is now {sep!r}"] if sep else [])


def test_cells_are_quoted_only_where_they_need_it():
    convert(parquet_file(["a", 'b"', "c,", "d\n", "e\r", None]), "out.csv")
    assert written() == 'x\na\n"b"""\n"c,"\n"d\n"\n"e\r"\n""\n'
    convert(parquet_file([1, None]), "out.csv")
    assert written() == 'x\n1\n""\n'
    convert(raw_file("x-y\n1-2\n"), "out.csv", added={"n": [-1], "t": [""]}, sep="-")
    assert written() == 'x-y-n-t\n1-2-"-1"-\n'


def test_stored_values_are_spelled_in_their_shortest_exact_form():
    added = {
        "whole": [2.0**62, 2.0**63],
        "truth": [True, False],
        "day": [dt.datetime(2024, 1, 5), None],
        "moment": [dt.datetime(2024, 1, 5), dt.datetime(2024, 1, 5, 1)],
        "mixed": [1.0, "a"],
    }
    convert(parquet_file([Decimal("1.50"), None]), "out.csv", added=added)
    assert written().splitlines()[1:] == [
        "1.50,4611686018427387904,TRUE,2024-01-05,2024-01-05 00:00:00,1",
        ",9.223372036854776e+18,FALSE,,2024-01-05 01:00:00,a",
    ]


def test_text_that_the_encoding_lacks_is_named():
    with pytest.raises(bk.InputError, match="'Łódź' cannot be written in cp1252"):
        convert(raw_file("x\n1\n"), "out.csv", added={"n": ["Łódź city"]}, encoding="cp1252")


def test_a_new_column_may_not_repeat_a_name_in_any_case():
    with pytest.raises(bk.InputError, match="already has columns named X"):
        convert(raw_file("x\n1\n"), "out.csv", added={"X": [1]})


def test_what_could_run_as_a_formula_is_escaped_but_numbers_are_not():
    risky = ["=1", "+a", "-1+1", "@a", "\ta", "-", "-1e"]
    harmless = ["a=1", "-5", "+1.5", "-1.234.5", "-.5", "-1.", "-1E-5", "+1e5"]
    convert(parquet_file(risky + harmless), "out.csv", escape=True)
    assert written().splitlines()[1:] == [f"'{cell}" for cell in risky] + harmless


@pytest.mark.parametrize(
    ("escape", "expected", "notes"),
    [
        (False, "x,=n\n=1,-1\n", ["=n: text that starts with =, +, - or @"]),
        (True, "x,'=n\n=1,-1\n", ["x: formulas are not escaped", "=n: text that would open as"]),
    ],
)
def test_the_own_cells_of_a_text_file_are_never_escaped(escape, expected, notes):
    found = convert(raw_file("x\n=1\n"), "out.csv", added={"=n": [-1]}, escape=escape)
    assert written() == expected
    assert [each[: len(note)] for each, note in zip(found, notes, strict=True)] == notes


@pytest.mark.parametrize(
    ("donor", "number", "spelled"),
    [
        ("3.00", 12.5, "12.50"),
        ("3.00", 0.0625, "0.0625"),
        ("3", 20, "20"),
        ("3", 1e-7, "0.0000001"),
        ("3,0 ", 20, "20,0"),
        ("0:00:03", 90061.5, "25:01:01.5"),
        ("0:00:03", -60, "-00:01:00"),
        ("0:00:03", 0, "00:00:00"),
    ],
)
def test_a_computed_number_is_spelled_like_its_donor(donor, number, spelled):
    convert(raw_file(f"i;x\n1;{donor}\n2;\n"), "out.csv", computed={1: number})
    assert written() == f"i;x\n1;{donor}\n2;{spelled}\n"


def test_computed_numbers_are_padded_only_to_the_decimals_that_all_their_donors_have(bknn):
    source = raw_file("size,y\n10,20.0\n30,60.125\n12,\n30,\n")
    flags = "--target y --aux size --scale-by size --k 1 --on-infeasible knn --seed 1"
    bknn("impute", source, *flags.split(), "-o", "out.csv")
    assert written().splitlines()[3:] == ["12,24.0,1,1", "30,60.125,1,2"]


@pytest.mark.parametrize(
    ("donor", "kind", "expected"),
    [
        (1, pa.int8(), 2),
        (1, pa.float32(), 2.0),
        (Decimal("1.50"), pa.decimal128(5, 2), Decimal("2.00")),
        (1, pa.duration("s"), dt.timedelta(seconds=2)),
        (1, pa.time32("ms"), dt.time(0, 0, 2)),
        (1, pa.time64("us"), dt.time(0, 0, 2)),
        (1000, pa.time64("ns"), dt.time(0, 0, 2)),
        ("1", pa.string_view(), "2"),
    ],
)
def test_a_computed_number_keeps_the_type_of_a_parquet_column(donor, kind, expected):
    convert(parquet_file([donor, None], kind), "out.parquet", computed={1: 2})
    assert repr(pq.ParquetFile("out.parquet").read()["x"][1].as_py()) == repr(expected)


@pytest.mark.parametrize(
    "save",
    [
        lambda: package_file("sav", [1.0, None]),
        lambda: package_file("sav", ["1", ""]),
        lambda: package_file("sav", [1.0, None], "TIME8"),
        lambda: package_file("dta", [1000.0, None], "%tcHH:MM:SS"),
        lambda: workbook([1, None]),
        lambda: workbook(["0,5", None]),
        lambda: workbook([0.5, None], "hh:mm:ss"),
    ],
)
def test_a_computed_number_reads_back_in_every_format(save):
    path = save()
    convert(path, f"out{path.suffix}", computed={1: 1234.125})
    assert values(f"out{path.suffix}")[1] == 1234.125


@pytest.mark.parametrize(
    ("save", "options", "message"),
    [
        (lambda: parquet_file([1, None], pa.int8()), {}, "cannot hold the computed values"),
        (lambda: raw_file("i,x\n1,1\n2,\n"), {"na": 999}, "such as 999, as it is stored"),
        (
            lambda: package_file("sav", [1.0, None], missing_ranges={"x": [999]}),
            {},
            "value 999 is one that the file declares missing in column 'x'",
        ),
    ],
)
def test_a_computed_number_that_would_read_back_otherwise_is_refused(save, options, message):
    path = save()
    with pytest.raises(bk.InputError, match=message):
        convert(path, f"out{path.suffix}", computed={1: 999}, **options)


def test_each_computed_number_goes_to_its_row_and_only_declared_codes_are_refused():
    path = package_file("sav", [1.0, None, None], missing_ranges={"x": [9]})
    convert(path, "out.csv", computed={1: 8, 2: 10})
    assert values("out.csv") == [1, 8, 10]
    with pytest.raises(bk.InputError, match="value 9 is one that the file declares missing"):
        convert(path, "out.csv", computed={1: 8, 2: 9})
    with pytest.raises(bk.InputError, match="such as -9,"):
        convert(raw_file("i,x\n1,1\n2,\n3,\n"), "out.csv", computed={1: 15, 2: -9}, na=-9)


def test_a_computed_decimal_is_stored_whatever_mark_the_text_has():
    path = parquet_file([Decimal("1.50"), None])
    convert(path, "out.parquet", computed={1: 2.25}, decimal=",")
    assert values("out.parquet") == [1.5, 2.25]


def test_a_changed_column_keeps_its_quotes_and_new_columns_have_blank_labels():
    path = raw_file('x,t\nPay,Size\n"1",5"\n,6"\n')
    convert(path, "out.csv", computed={1: 2}, added={"n": [7, 8]}, label_rows=1)
    assert written() == 'x,t,n\nPay,Size,\n"1",5",7\n"2",6",8\n'
