"""What a column becomes in another format, and the note for each thing that changes."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    as_list,
    convert,
    package_file,
    parquet_file,
    raw_file,
    text_file,
    workbook,
)

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER

AS_TEXT = "written as text, "
CODES = AS_TEXT + "to keep its codes"
ROUNDED = "rounded to the 15 to 17 digits that a stored number holds"
NO_FORMATS = "display formats are not kept"


def about_x(*notes):
    return [f"x: {note}" for note in notes if note]


def stored(path):
    """The column x and the file's description, by pyreadstat."""
    if path.endswith("xpt"):
        frame, meta = pyreadstat.read_xport(path)
    else:
        read = getattr(pyreadstat, f"read_{path[-3:]}")
        frame, meta = read(path, user_missing=True, output_format="dict")
    return as_list(pd.Series(frame["x"], dtype=object)), meta


@pytest.mark.parametrize(
    ("cells", "options", "expected", "note"),
    [
        (["1", "", "-99"], {"na": -99}, [1, None, -99], None),
        (["1", "NA"], {}, [1, None], "words for missing, such as NA, become empty cells"),
        (["1.0", "2"], {}, [1.0, 2.0], None),
        (["1.0", "2"], {"categorical": "x"}, ["1.0", "2"], None),
        (["1", "2"], {"categorical": "x"}, [1, 2], None),
        (["01", ""], {}, ["01", None], None),
        (["01"], {"numeric": "x"}, [1.0], None),
        (["9" * 16], {"numeric": "x"}, [1e16], ROUNDED),
        (["1" * 16], {}, [int("1" * 16)], None),
        (["0.12345678901234567000"], {}, [0.12345678901234567], None),
        (["0.123456789012345678"], {}, [0.123456789012345678], ROUNDED),
        (["0,25"], {}, [0.25], "decimal comma (--decimal)"),
        (["1.234"], {}, ["1.234"], AS_TEXT + "since the values are ambiguous"),
        (["1", "a"], {}, ["1", "a"], AS_TEXT + "since some cells are not numbers"),
        (["1", "a", "b"], {}, ["1", "a", "b"], None),
        (
            ["1", "2", "n"],
            {"skip_code": "n"},
            list("12n"),
            AS_TEXT + "since some cells are not numbers",
        ),
        (["1", ""], {"skip_code": "x="}, [1, None], None),
        (["2024-01-05"] * 2 + ["-9"], {"na": -9}, ["2024-01-05"] * 2 + ["-9"], CODES),
        (["2024-01-05"], {}, [dt.date(2024, 1, 5)], None),
        (["2024-01-05 10:30"], {}, [dt.datetime(2024, 1, 5, 10, 30)], None),
        (["true", "FALSE", ""], {}, [True, False, None], None),
        (["NA"], {}, [None], None),
        (["NA"], {"categorical": "x"}, ["NA"], None),
    ],
)
def test_text_becomes_numbers_or_dates_where_nothing_is_lost(cells, options, expected, note):
    assert convert(text_file(cells), "out.parquet", **options) == about_x(note)
    assert repr(pq.ParquetFile("out.parquet").read()["x"].to_pylist()) == repr(expected)


@pytest.mark.parametrize(
    ("cells", "expected", "note"),
    [
        (pa.array([True, False]), [1, 0], "TRUE and FALSE are written as 1 and 0"),
        (pa.array([2**53]), [2**53], None),
        (pa.array([-(2**53) - 1]), [str(-(2**53) - 1)], AS_TEXT + "to keep all the digits"),
        (pa.array([1.1, None], pa.float32()), [1.1, None], None),
        (pa.array([Decimal("1234567890123.4500")]), [1234567890123.45], None),
        (
            pa.array([Decimal("12345678901234.56")]),
            ["12345678901234.56"],
            AS_TEXT + "to keep all the digits",
        ),
        (pa.array([1500], pa.duration("ms")), [1.5], "durations are written in seconds"),
        (pa.array(["a"]).dictionary_encode(), ["a"], None),
        (
            pa.DictionaryArray.from_arrays([0], ["a"], ordered=True),
            ["a"],
            "the order of the categories is not kept",
        ),
        (pa.array(["a "]), ["a"], "blanks at the end of text are not kept"),
        (
            pa.array([0], pa.timestamp("ms", "+02:00")),
            [dt.datetime(1970, 1, 1)],
            "written in UTC, without the time zone",
        ),
    ],
)
def test_types_that_spss_lacks_are_converted_with_a_note(cells, expected, note):
    assert convert(parquet_file(cells), "out.sav") == about_x(note)
    assert stored("out.sav")[0] == expected


@pytest.mark.parametrize(("micro", "noted"), [(1000, False), (1001, True)])
def test_fractions_of_a_millisecond_are_noted(micro, noted):
    path = parquet_file([micro], pa.timestamp("us"))
    assert len(convert(path, "out.dta")) == len(convert(path, "out.xlsx")) == noted


@pytest.mark.parametrize(
    ("ending", "number", "display", "storage"),
    [
        ("sav", 1, "F8.0", "double"),
        ("sav", -(10**11), "F13.0", "double"),
        ("sav", 1.5, "F8.2", "double"),
        ("dta", 1, "%9.0f", "int32"),
        ("dta", 10**9 - 1, "%10.0f", "int32"),
        ("dta", 3 * 10**9, "%11.0f", "double"),
    ],
)
def test_whole_numbers_are_shown_in_full_without_decimals(ending, number, display, storage):
    convert(parquet_file([number]), f"out.{ending}")
    cells, meta = stored(f"out.{ending}")
    assert cells == [number]
    assert meta.original_variable_types["x"] == display
    assert meta.readstat_variable_types["x"] == storage


@pytest.mark.parametrize(
    ("cells", "ending", "message"),
    [
        ([1.0, np.inf], "sav", r"'x' has infinite values \(row 2\)"),
        ([2.0**1023, 2.0**1023], "dta", r"'x' has values over 8.9e307 \(rows 1, 2\)"),
        ([1.0, 1e-300], "xpt", "'x' holds '1e-300', which a SAS transport file would change"),
        (["a", ""], "xpt", "SAS transport files cannot end in blank rows"),
        (["a" * 32_768], "xlsx", "'x' has text longer than the 32,767 characters"),
        ([[1]], "csv", "can only be passed unused from one Parquet file to another"),
        ([1], "sas7bdat", "only SAS writes sas7bdat"),
        ([1], "xlsm", "its ending must name a format"),
        ([1], "sav.gz", "only text is compressed"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_and_leaves_no_file(cells, ending, message):
    with pytest.raises(bk.InputError, match=message):
        convert(parquet_file(cells), f"out.{ending}")
    assert [path.name for path in Path().iterdir()] == ["in.parquet"]


def test_only_stata_reserves_the_largest_doubles():
    convert(parquet_file([2.0**1023]), "out.sav")
    assert stored("out.sav")[0] == [2.0**1023]


@pytest.mark.parametrize(
    ("text", "label", "name", "version_8"),
    [
        ("é" * 100, "é" * 20, "a" * 8, False),
        ("é" * 100 + "a", None, "a", True),
        ("a", "é" * 20 + "a", "a", True),
        ("a", None, "a" * 9, True),
    ],
    ids=["fits", "text", "label", "name"],
)
def test_transport_files_are_version_5_if_all_fits(text, label, name, version_8):
    path = package_file("sav", [text], column_labels={"x": label})
    notes = convert(path, "out.xpt", added={name: [1]})
    assert (b"LIBV8" in Path("out.xpt").read_bytes()[:80]) == version_8
    assert any("transport version 8" in note for note in notes) == version_8


@pytest.mark.parametrize(("version", "name"), [(5, "WAVE3"), (8, "WAVE3"), (8, "WAVE_THREE")])
def test_a_transport_file_keeps_its_version_name_and_label(version, name):
    settings = {"file_format_version": version, "table_name": name, "file_label": "Panel"}
    assert convert(package_file("xpt", [1], **settings), "out.xpt") == []
    assert Path("out.xpt").read_bytes()[:80] == Path("in.xpt").read_bytes()[:80]
    meta = stored("out.xpt")[1]
    assert (meta.table_name, meta.file_label) == (name, "Panel")


def test_what_spss_says_about_a_column_is_noted_if_it_stays_behind():
    about = {"column_labels": {"x": "Pay"}, "missing_ranges": {"x": [9], "i": [9]}, "note": "Hi"}
    path = package_file("sav", [1.5, 9], labels={9: "dk", 1.5: "half"}, **about)
    undeclared = "missing codes are written as they are, but no longer declared"
    general = ["the file's own label and notes are not kept", NO_FORMATS]
    assert convert(path, "out.sav") == []
    assert convert(path, "out.csv") == general + about_x(
        "variable labels are not kept", "codes are written without their value labels", undeclared
    )
    lost = about_x(undeclared, "has value labels that this format cannot hold")
    assert convert(path, "out.dta") == convert(path, "out.xpt") == general + lost
    assert stored("out.dta")[1].variable_value_labels == {"x": {9: "dk"}}


@pytest.mark.parametrize(
    ("cells", "labels", "kept"),
    [
        (["a"], {"a": "text"}, {}),
        ([1], {2_147_483_620: "top", 2_147_483_621: "over"}, {"x": {2_147_483_620: "top"}}),
    ],
)
def test_stata_labels_only_whole_numbers_that_fit_a_long(cells, labels, kept):
    notes = convert(package_file("sav", cells, labels=labels), "out.dta")
    assert notes == [NO_FORMATS, "x: has value labels that this format cannot hold"]
    assert stored("out.dta")[1].variable_value_labels == kept


def test_labels_that_a_format_cuts_are_noted():
    path = package_file("dta", [1], labels={1: "v" * 200})
    assert convert(path, "out.sav") == [NO_FORMATS, "x: some value labels were shortened or lost"]
    path = package_file("sav", [1], column_labels={"x": "v" * 256})
    convert(path, "out.xpt")
    assert stored("out.xpt")[1].column_labels[0] == "v" * 256
    notes = convert(parquet_file([1]), "out.sav", added={"v" * 300: [1]})
    assert notes[-1] == f"{'v' * 64}: the variable label was shortened"


@pytest.fixture
def tagged():
    labels = {"a": "not asked", 2: "two"}
    return package_file("dta", [2, "a", None], labels=labels, missing_user_values={"x": ["a"]})


def test_tags_pass_between_stata_and_sas_and_into_text(tagged):
    convert(tagged, "out.xpt")
    assert convert("out.xpt", "back.dta") == [NO_FORMATS]
    assert stored("back.dta")[0] == [2, "a", None]
    assert convert("out.xpt", "out.csv") == [NO_FORMATS]
    assert Path("out.csv").read_text() == "x,i\n2,1\n.A,1\n,1\n"


def test_the_underscore_of_sas_has_no_place_in_stata(tagged):
    convert(tagged, "out.xpt")
    content = Path("out.xpt").read_bytes()
    start, _, end = content.rpartition(b"A" + bytes(7))
    notes = convert(raw_file(start + b"_" + bytes(7) + end, "in.xpt"), "out.dta")
    assert notes == [NO_FORMATS, "x: missing values such as .a become plain missing values"]
    assert stored("out.dta")[0] == [2, None, None]


def test_tags_become_plain_missing_values_in_spss_unless_they_mark_skips(tagged):
    assert convert(tagged, "out.sav")[1:] == about_x(
        "missing values such as .a become plain missing values",
        "the labels of tagged missing values are not kept",
    )
    assert stored("out.sav")[0] == [2, None, None]
    assert convert(tagged, "out.sav", skip_code=".a")[1:] == about_x(CODES)
    cells, meta = stored("out.sav")
    assert cells == ["2", ".a", ""]
    assert meta.variable_value_labels == {"x": {"2": "two", ".a": "not asked"}}


def test_a_sheet_keeps_numbers_beside_skipped_tags(tagged):
    assert about_x(CODES)[0] not in convert(tagged, "out.xlsx", skip_code=".a")
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active["A"]][1:] == [
        2,
        ".a",
        None,
    ]


def test_a_code_among_dates_makes_text_and_among_durations_a_number():
    path = parquet_file([20000, -9, None], pa.date32())
    assert convert(path, "out.sav", na=-9) == about_x(CODES)
    assert stored("out.sav")[0] == ["2024-10-04", "-9", ""]
    assert convert(path, "out.csv", na=-9) == []
    assert convert(parquet_file([1500, -9, None], pa.duration("ms")), "out.sav", na=-9) == []
    assert stored("out.sav")[0] == [1.5, -9, None]


def test_how_a_column_was_interpreted_is_noted_in_another_format():
    notes = convert(package_file("dta", [1], "%tq"), "out.csv")
    assert notes == [NO_FORMATS, "x: quarters are taken as their first days"]
    assert convert(workbook([1]), "out.csv") == [NO_FORMATS]
    assert convert(raw_file("x\nZürich\n".encode("cp1252")), "out.parquet") == [
        "text was converted from cp1252, which is a guess (--encoding)"
    ]


def test_each_type_is_written_as_the_cell_that_excel_holds_it_in():
    year_1900, year_1899 = dt.date(1900, 3, 1), dt.date(1899, 12, 31)
    moment = dt.datetime(2024, 1, 5, 10, 30)
    cases = {
        "short": (10**15 - 1, 10**15 - 1, "General"),
        "long": (-(10**15), "-1000000000000000", "General"),
        "digits": ("1" * 16, "1" * 16, "General"),
        "double": (0.1 + 0.2, 0.1 + 0.2, "General"),
        "infinite": (-np.inf, "-inf", "General"),
        "truth": (True, True, "General"),
        "day": (year_1900, dt.datetime(1900, 3, 1), "yyyy-mm-dd"),
        "early": (year_1899, "1899-12-31", "General"),
        "moment": (moment, moment, "yyyy-mm-dd hh:mm:ss"),
        "zoned": (moment.replace(tzinfo=dt.UTC), "2024-01-05 10:30:00Z", "General"),
        "time": (moment.time(), moment.time(), "hh:mm:ss"),
        "longest": ("a" * 32_767, "a" * 32_767, "General"),
    }
    added = {name: [case[0]] for name, case in cases.items()}
    assert convert(parquet_file([1]), "out.xlsx", added=added) == [
        "long: written as text, since Excel keeps only 15 digits",
        "infinite: infinite values are written as text",
        "early, zoned: written as text, since Excel has no time zones, microseconds or years "
        "before 1900",
    ]
    sheet = openpyxl.load_workbook("out.xlsx")["data"]
    found = [(cell.value, cell.number_format) for cell in sheet[2][1:]]
    assert found == [case[1:] for case in cases.values()]
    assert sheet.freeze_panes == "A2"
    assert [sheet.column_dimensions[letter].width for letter in "ABM"] == [10, 17, 40]


def test_a_workbook_keeps_error_cells_and_notes_what_it_loses():
    book = openpyxl.Workbook()
    for row in (["i", "x"], [1, "#DIV/0!"], [2, "=A2"]):
        book.active.append(row)
    book.save("in.xlsx")
    notes = convert("in.xlsx", "out.xlsx")
    assert notes[0] == "not in the output: 1 formula, of which only the values are kept"
    assert notes[1].startswith("empty cells in the output: Column 'x' has formulas that were never")
    assert notes[2:] == ["the workbook's fonts, colours and comments are not kept"]
    assert openpyxl.load_workbook("out.xlsx").active["B2"].data_type == "e"
    with pytest.raises(bk.InputError, match="never calculated"):
        convert("in.xlsx", "out.csv")


def test_stata_floats_are_widened_with_a_note():
    pd.DataFrame({"x": np.float32([1.1])}).to_stata("in.dta", write_index=False)
    assert convert("in.dta", "out.dta") == about_x(
        "stored as double instead of float, with the same values"
    )
    assert stored("out.dta")[0] == [float(np.float32(1.1))]


@pytest.mark.parametrize(("ending", "start"), [("sav", b"$FL2"), ("ZSAV", b"$FL3")])
def test_only_zsav_is_zipped(ending, start):
    convert(parquet_file([1]), f"out.{ending}")
    assert Path(f"out.{ending}").read_bytes().startswith(start)


def test_stata_refuses_an_infinite_value_that_it_stored_itself():
    content = package_file("dta", [1.5]).read_bytes()
    infinite = content.replace(np.float64(1.5).tobytes(), np.float64(-np.inf).tobytes())
    with pytest.raises(bk.InputError, match="'x' has infinite values"):
        convert(raw_file(infinite, "in.dta"), "out.dta")


def test_parquet_keeps_the_metadata_of_its_schema():
    pq.write_table(pa.table({"x": [1]}, metadata={"wave": "3"}), "in.parquet")
    convert("in.parquet", "out.parquet")
    assert pq.read_schema("out.parquet").metadata == {b"wave": b"3"}
