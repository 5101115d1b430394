"""Rows of labels between the header and the data."""

import openpyxl
import pytest

from bknn_opt._files import ReadOptions, open_table, read, write_table
from bknn_opt.errors import InputError

ROWS = [["age", "pay", "town"], ["Your age", "Your pay", "Town"], ["Q1", "Q2", "Q3"]]
ROWS += [[20 + n, 100 + n, "ab"[n % 2]] for n in range(6)]


@pytest.fixture(params=["csv", "xlsx"])
def labelled(request, tmp_path):
    path = tmp_path / f"in.{request.param}"
    if request.param == "csv":
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in ROWS))
    else:
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(path)
    return path


@pytest.mark.parametrize("given", [None, 1])
def test_the_error_names_the_flag_that_works(labelled, given):
    with pytest.raises(InputError, match="give --label-rows 2"):
        read(labelled, label_rows=given)
    assert read(labelled, label_rows=2).to_numpy().tolist() == ROWS[3:]


def test_the_error_does_not_close_with_flags_that_would_hide_them(tmp_path):
    (tmp_path / "in.csv").write_text("x,y\nAge,Pay\n1,2\n3,4\n5,6\n")
    with pytest.raises(InputError, match="give --label-rows 1") as caught:
        read(tmp_path / "in.csv")
    assert "these flags settle" not in str(caught.value)
    with pytest.raises(InputError, match="these flags settle them all"):
        read(tmp_path / "in.csv", label_rows=0)


def test_a_mistyped_name_is_not_blamed_on_them(labelled):
    with pytest.raises(InputError, match=r"^There is no column"):
        read(labelled, columns=["wage"])


def test_labels_that_cause_no_error_are_pointed_out(labelled):
    (guess,) = read(labelled, columns=["town"]).attrs["guesses"]
    assert "--label-rows 2" in guess
    assert read(labelled, columns=["town"], label_rows=0).attrs["guesses"] == []


def test_the_output_keeps_them_or_says_that_it_does_not(labelled, tmp_path):
    table = open_table(labelled, ReadOptions(label_rows=2))
    write_table(table, out := tmp_path / f"out{labelled.suffix}", {"pay": ([0], [5])})
    found = [column.text()[:3].to_pylist() for column in open_table(out).source.columns]
    assert found == [["Your age", "Q1", "20"], ["Your pay", "Q2", "105"], ["Town", "Q3", "a"]]
    assert "not in the output: 2 label rows" in write_table(table, tmp_path / "out.parquet", {})


def test_label_rows_keep_their_quotes_and_may_be_short_or_blank(bknn, tmp_path):
    (tmp_path / "in.csv").write_bytes(b'x;y\r\n"Age";"Pay;\nnet"\r\nyears\r\n\r\n1;5\r\n1;\r\n')
    bknn("impute", "in.csv", "--target", "y", "--aux", "x", "--label-rows", 3, "-o", "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == (
        b'x;y;y_imputed;donor\r\n"Age";"Pay;\nnet";;\r\nyears;;;\r\n;;;\r\n1;5;0;\r\n1;5;1;1\r\n'
    )


@pytest.mark.parametrize("first", ["Ann,NA", "Ann,", "Ann,Refused"])
def test_a_first_respondent_without_numbers_is_no_label_row(first, tmp_path):
    (tmp_path / "in.csv").write_text(f"name,pay\n{first}\nBo,2\nCy,3\n")
    found = read(tmp_path / "in.csv", na="Refused")
    assert len(found) == 3
    assert not any("label" in guess for guess in found.attrs["guesses"])
