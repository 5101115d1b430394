"""A workbook's cells are read as Excel stores them, and written back the same."""

import datetime as dt
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from bknn_opt._files import open_table, read, write_table
from bknn_opt.errors import InputError

SHEET = "xl/worksheets/sheet1.xml"


def save(path, cells, shape=None, heading="z", **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet, style = book.add_worksheet(), shape and book.add_format({"num_format": shape})
        sheet.write_row(0, 0, ["x", heading])
        for row, cell in enumerate(cells, 1):
            sheet.write(row, 0, row)
            sheet.write(row, 1, cell, style)
    return path


def rewrite(path, part, pattern, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[part], count = re.subn(pattern, new, parts[part])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def stored(path, pattern):
    with zipfile.ZipFile(path) as archive:
        return re.findall(pattern, archive.read(SHEET).decode())


@pytest.mark.parametrize("date_1904", [False, True])
@pytest.mark.parametrize("shape", ["yyyy-mm-dd", "hh:mm", "[h]:mm"])
def test_numbers_under_a_date_format_are_written_back_unchanged(shape, date_1904, tmp_path):
    numbers = [45000, 99999999, -9, 0, 59, 60, 60.5, 61, 45000.123456789, -1800, 1e15]
    path = save(tmp_path / "in.xlsx", numbers, shape, date_1904=date_1904)
    write_table(open_table(path), out := tmp_path / "out.xlsx", {})
    assert list(map(float, stored(out, r'<c r="B\d+"[^>]*><v>([^<]*)'))) == numbers
    before, after = (openpyxl.load_workbook(each, read_only=True) for each in (path, out))
    assert before.epoch == after.epoch
    assert after.active["B2"].number_format == shape
    before.close(), after.close()


@pytest.mark.parametrize("code", [99999999, -9, -999, 0, 60])
def test_a_number_that_is_no_date_is_neither_a_date_nor_an_error_cell(code, tmp_path):
    path = save(tmp_path / "in.xlsx", [45000, code, -1800], "yyyy-mm-dd")
    with pytest.raises(InputError, match=f"'{code}' in row 3"):
        read(path)
    days = [pd.Timestamp("2023-03-15"), pd.NaT, pd.Timestamp("1895-01-25")]
    assert read(path, na=code)["z"].tolist() == days
    write_table(open_table(path), tmp_path / "out.xlsx", {})
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["B3"].value == code


def test_midnight_is_a_time(tmp_path):
    (_, column) = open_table(save(tmp_path / "in.xlsx", [0, 0.5], "[Red]hh:mm")).source.columns
    assert [cell.value for cell in column.native] == [dt.time(0), dt.time(12)]


@pytest.mark.parametrize("inline", [False, True])
def test_escapes_are_decoded_exactly_once(inline, tmp_path):
    texts = ["First_x0020_Name", "lot_x005F_b", "ax005F_b", "bell\x07", "a\rb"]
    path = save(tmp_path / "in.xlsx", texts, heading="a_x0041_", constant_memory=inline)
    write_table(open_table(path), out := tmp_path / "out.xlsx", {})
    assert read(path)["a_x0041_"].tolist() == read(out)["a_x0041_"].tolist() == texts
    assert stored(out, r"First[^<]*") == ["First_x005F_x0020_Name"]


def test_a_character_escaped_as_two_halves_is_whole(tmp_path):
    path = save(tmp_path / "in.xlsx", ["smile"])
    rewrite(path, "xl/sharedStrings.xml", "smile", "_xD83D__xDE00_")
    assert read(path)["z"].tolist() == ["\U0001f600"]


@pytest.mark.parametrize(
    "cell",
    [
        '<c r="B3" t="str"><f>A3</f></c>',
        '<c r="B3"><f>A3</f></c>',
        '<c r="B3"><f>A3</f><v/></c>',
        '<c t="e"><f t="shared" si="0"/></c>',
        '<c r="B3"><f>A3</f><v>0</v></c>',
    ],
)
def test_a_formula_without_a_result_is_refused(cell, tmp_path):
    path = save(tmp_path / "in.xlsx", [1, 2, 3])
    rewrite(path, SHEET, '<c r="B3">.*?</c>', cell)
    assert read(path, columns=["x"])["x"].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match=r"'z' has formulas that were never calculated.* row 3"):
        read(path)


def test_calculated_formulas_may_give_zero_or_empty_text(tmp_path):
    path = save(tmp_path / "in.xlsx", [1, "=A3-2", 3])
    rewrite(path, "xl/workbook.xml", ' fullCalcOnLoad="1"', "")
    assert read(path)["z"].tolist() == [1, 0, 3]
    rewrite(path, SHEET, '<c r="B3">.*?</c>', '<c r="B3" t="str"><f>""</f><v></v></c>')
    assert read(path)["z"].isna().tolist() == [False, True, False]


def test_the_readers_warnings_are_passed_on_unless_they_are_about_looks(tmp_path):
    path = save(tmp_path / "in.xlsx", [1, 2])
    rewrite(path, "xl/styles.xml", "<cellStyles.*</cellStyles>", "")
    assert read(path).attrs["guesses"] == []
    rewrite(path, "xl/workbook.xml", "</sheets>", '<sheet name="Lost" sheetId="2"/></sheets>')
    assert "invalid specification" in read(path).attrs["guesses"][0]
