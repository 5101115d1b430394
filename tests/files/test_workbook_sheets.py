"""Which sheet of a workbook is read, and which of its cells cannot be trusted."""

import zipfile

import pytest
import xlsxwriter
from tiny_files import IN_AN_EMPTY_FOLDER, convert, refusal, values, workbook

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER

SHEET = "xl/worksheets/sheet1.xml"


def edited(old, new):
    """The workbook with a change to its sheet's XML."""
    with zipfile.ZipFile("in.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert old in parts[SHEET]
    parts[SHEET] = parts[SHEET].replace(old, new)
    with zipfile.ZipFile("in.xlsx", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return "in.xlsx"


def with_sheets(**sheets):
    with xlsxwriter.Workbook("in.xlsx", {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
            if name == "Hidden":
                sheet.hide()
    return "in.xlsx"


def columns_refused(path, reason):
    message = refusal(path)
    return "".join(name for name in "ix" if f"{name!r} {reason}" in message)


def table(number):
    return [["i", "x"], [1, number]]


def test_the_only_visible_sheet_with_a_table_is_read_unless_another_is_named():
    path = with_sheets(Notes=[["a", "b"], ["c"], ["d"]], Hidden=table(2), Data=table(3))
    assert bk.read(path).attrs["guesses"] == [
        "sheet 'Data', the only visible one with a table (--sheet)"
    ]
    assert values(path, sheet=" hidden ") == values(path, sheet="2") == [2]
    assert values(path, sheet=3) == [3]
    assert "There is no sheet 0." in refusal(path, sheet=0)
    assert "There is no sheet 4." in refusal(path, sheet=4)
    assert convert(path, "out.csv")[0] == "not in the output: the other sheets, 'Notes', 'Hidden'"


def test_the_sheets_that_could_hold_the_data_are_named():
    assert "sheets 'A', 'C'. Name" in refusal(with_sheets(A=table(1), B=[], C=table(2)))
    assert "sheets 'A', 'B'. Name" in refusal(with_sheets(A=[], B=[]))


def test_a_wrong_recorded_size_hides_no_rows():
    workbook([1, 2])
    assert values(edited('ref="A1:B3"', 'ref="A1:B2"')) == [1, 2]


def test_zeros_of_the_format_pad_only_whole_numbers():
    assert values(workbook([7, "7", 1.5, -7], "0000"), categorical="x") == [
        "0007",
        "7",
        "1.5",
        "-7",
    ]


@pytest.mark.parametrize(
    ("merged", "spoilt"),
    [("A1:B1", ""), ("A1:A2", "i"), ("B3:B4", "x"), ("A4:B4", ""), ("A2:B2", "ix")],
)
def test_merged_cells_spoil_only_the_columns_whose_data_they_touch(merged, spoilt):
    workbook([1, 2])
    path = edited(
        "</sheetData>", f'</sheetData><mergeCells><mergeCell ref="{merged}"/></mergeCells>'
    )
    if spoilt:
        assert columns_refused(path, "has merged cells") == spoilt
    else:
        assert bk.read(path).to_dict("list") == {"i": [0, 1], "x": [1, 2]}


@pytest.mark.parametrize(
    ("cells", "spoilt"),
    [
        ('<c r="B2"><f>1</f></c>', "x"),
        ('<c r="A2"><f>0</f><v>0</v></c><c r="B2"><f>1</f><v>1</v></c>', ""),
        ('<c r="A2"><f>1</f><v>1</v></c><c r="B2"><f>1</f></c>', "x"),
        ('<c r="A2"><f t="array" ref="A2:B2">1</f></c>', "ix"),
        ('<c r="A2"><f t="shared" ref="A2:B2" si="0">1</f></c>', "i"),
        ('<c r="B2"><f t="array">1</f></c>', "x"),
    ],
)
def test_formulas_without_a_result_spoil_the_columns_that_they_fill(cells, spoilt):
    workbook([1, 2])
    path = edited('<c r="A2"><v>0</v></c><c r="B2"><v>1</v></c>', cells + '<c r="C2"><v>1</v></c>')
    if spoilt:
        assert columns_refused(path, "has formulas") == spoilt
    else:
        assert bk.read(path)[["i", "x"]].to_dict("list") == {"i": [0, 1], "x": [1, 2]}


def test_formulas_outside_the_data_do_no_harm():
    workbook([1])
    assert values(
        edited("</sheetData>", '<row r="3"><c r="B3"><f>1</f></c></row></sheetData>')
    ) == [1]


def test_new_columns_are_blank_in_the_label_rows():
    convert(workbook(["Pay", 1]), "out.xlsx", added={"n": [5]}, label_rows=1)
    assert bk.read("out.xlsx", label_rows=1).to_dict("list") == {"i": [1], "x": [1], "n": [5]}
