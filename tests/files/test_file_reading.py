"""What the reader makes of text files, and what it refuses to guess."""

import gzip

import numpy as np
import pandas as pd
import pytest

from bknn_opt._files import ReadOptions, open_table, read
from bknn_opt.errors import InputError


@pytest.fixture
def save(tmp_path):
    def save(content, name="in.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def column(save):
    """Reads cells as the column x of a semicolon file."""

    def column(cells, **options):
        rows = "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
        frame = read(save("i;x\n" + rows), **options)
        return [None if pd.isna(v) else v for v in frame["x"]], " | ".join(frame.attrs["guesses"])

    return column


DAY = pd.Timestamp


@pytest.mark.parametrize(
    ("cells", "options", "values", "guess"),
    [
        (["7,5", "2"], {}, [7.5, 2], "decimal comma (--decimal)"),
        (["1.234", "1.234.567"], {}, [1234, 1234567], "thousands (--thousands)"),
        (["1.234", "0.125"], {}, [1.234, 0.125], ""),
        (["1.234", "12"], {"decimal": "comma"}, [1234, 12], "--thousands"),
        (["1.234", "12"], {"thousands": "none"}, [1.234, 12], ""),
        (["1.234", "12"], {"thousands": "."}, [1234, 12], ""),
        (["1,23,456", "1,234"], {}, [123456, 1234], "--thousands"),
        (["−1,5", "+2", "1,5E+03", ",5"], {}, [-1.5, 2, 1500, 0.5], ""),
        (["1", "NA", ".", "#N/A", " ", ".a"], {}, [1] + [None] * 5, "'#N/A' is missing"),
        (["7,5", "-99,00", "-99"], {"na": -99}, [7.5, None, None], "'-99' is missing (--na)"),
        (["1", "refused"], {"na": {"X": "refused"}}, [1, None], "--na"),
        (["1", "2", "-99"], {"na": "i=-99"}, [1, 2, -99], "-99 counts as a real value"),
        (["EU", "NA"], {}, ["EU", None], "--keep NA"),
        (["EU", "NA", ""], {"keep": "NA"}, ["EU", "NA", None], ""),
        (["Some", "None", ""], {"keep": "x=None"}, ["Some", "None", None], ""),
        (["Some", "None", ""], {"na": "x=None"}, ["Some", None, None], ""),
        (["007", "120"], {}, ["007", "120"], "leading zeros"),
        (["007", "120"], {"numeric": "x"}, [7, 120], ""),
        (["+4917012345", "+4917012346"], {}, ["+4917012345", "+4917012346"], "--numeric"),
        (["9007199254740993", "1"], {}, ["9007199254740993", "1"], "too many digits"),
        (["3", "3.0", "-9.0"], {"categorical": "x", "na": -9}, [3, 3, None], ""),
        (["1.1", "1.10"], {"categorical": "x"}, ["1.1", "1.10"], ""),
        (["1", "2", "3+"], {"categorical": "x"}, ["1", "2", "3+"], ""),
        (["a", "b", "c", "1"], {}, ["a", "b", "c", "1"], "mostly words"),
        (["Male", "male"], {}, ["Male", "male"], "count as different"),
        (["a\u00a0e\u0301", "a é"], {}, ["a é", "a é"], ""),
        (["TRUE", "false", ""], {}, [True, False, None], ""),
        (["2024-02-01", ""], {}, [DAY(2024, 2, 1), None], ""),
        (["1.2.2024 8:05"], {}, [DAY(2024, 2, 1, 8, 5)], "day first"),
        (["01/02/2024", "1/13/2024"], {}, [DAY(2024, 1, 2), DAY(2024, 1, 13)], "month first"),
        (["05mar1980", "1-DEC-1999"], {}, [DAY(1980, 3, 5), DAY(1999, 12, 1)], ""),
        (["2024-02-01T10:00:00+01:00"], {}, [DAY("2024-02-01 09:00Z")], ""),
    ],
)
def test_cells_are_typed(column, cells, options, values, guess):
    found, guesses = column(cells, **options)
    assert found == values
    assert guess in guesses


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["1.234", "12"], {}, "ambiguous.*'1.234'.*--decimal"),
        (["1,234", "12"], {}, "ambiguous.*--decimal"),
        (["1", "2", "tbc", "4", "?"], {}, "2 cells.*'tbc' in line 4, '\\?' in line 6.*--na"),
        (["no"] * 9 + ["10", "25"], {}, "seems to hold numbers"),
        (["1.5", "2,5", "3.5"], {}, "'2,5' in line 3"),
        (["12%", "15%"], {}, "'12%' in line 2"),
        (["$1,200", "$80"], {}, "seems to hold numbers"),
        (["1 234", "5"], {"thousands": "none"}, "'1 234' in line 2"),
        (["a", "b"], {"numeric": "x"}, "'a' in line 2"),
        (["Some", "None", ""], {}, "--keep x=None"),
        (["ZA", "NA", ""], {}, "--keep x=NA"),
        (["01/02/2024", "03/04/2024"], {}, "day or the month"),
        (["01/02/24"], {}, "YYYY-MM-DD"),
        (["2024-02-30"], {}, "not in the calendar"),
        (["2024-02-01", "2024-02-02", "soon"], {}, "dates.*'soon' in line 4"),
        (["1"], {"na": "y=1"}, "--na y=1: There is no column"),
        (["1"], {"numeric": "x", "categorical": "X"}, "both"),
        (["1"], {"decimal": ",", "thousands": ","}, "same mark"),
        (["1"], {"encoding": "klingon"}, "--encoding"),
        (["1"], {"sep": "::"}, "one character"),
        (["1"], {"sheet": "Data"}, "does not apply"),
        (["1"], {"skip_rows": 9}, "leaves no rows"),
    ],
)
def test_doubtful_cells_are_refused(column, cells, options, message):
    with pytest.raises(InputError, match=message):
        column(cells, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n ,\n", "empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 cells, but the header has 3"),
        ("a,b\n1,2\n4,5,\n6,7\n", "Line 3 has 3 cells"),
        ("a,b\nr1,1,2\nr2,4,5\n", "rows have 3 cells"),
        ('a,b\n1,"x\ny"\n2,"cut', "Line 4 has a quotation mark"),
        ("a,b, a\n1,2,3\n", "repeats 'a'"),
        ("1,2\n3,4\n", "No header"),
        ("id,x\n1,2\n2,3\nTotal,5\n", "line 4.*total"),
        ("id,x\n1,2\n2,3\nSource: our office,\n", "line 4.*note"),
        ('w,list\n1.234,"1,2"\n', "'w' is ambiguous"),
        ('w,list\n1.5,"1,2"\n', "--categorical list"),
        ("a,b\né,ü\n".encode() + b"\xff,1\n", "Line 3 is not valid utf-8"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        (bytes(range(256)), "null bytes"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "compressed file is damaged"),
        (b"PK\x03\x04rest", "looks like Excel.*--format xlsx"),
        (b"\xd0\xcf\x11\xe0rest", "Save it as plain .xlsx"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_files_get_one_clear_error(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_missing_file_and_folder(save, tmp_path):
    save("a,b\n1,2\n", "survey.csv")
    with pytest.raises(InputError, match=r"Did you mean 'survey\.csv'"):
        read(tmp_path / "survy.csv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


def test_other_columns_settle_the_decimal_mark(save):
    assert read(save("a;b\n1.234;0,5\n"))["a"].tolist() == [1234]
    assert read(save("a;b\n1.234;0.5\n"))["a"].tolist() == [1.234]
    assert read(save("a,b\n1.234,5\n"))["a"].tolist() == [1.234]


def test_only_requested_columns_are_judged(save):
    table = open_table(save("a;b;c\n1;1.234;5\n2;2.345;oops\n"))
    assert table.frame(["a"])["a"].tolist() == [1, 2]
    assert table.guesses == ["separated by semicolons (--sep)"]


def test_names_resolve(save):
    table = open_table(save(" Net  Income ,x,X,0,\n1,2,3,4,\n"))
    assert table.columns == ["Net  Income", "x", "X", "0"]
    assert [table.resolve(name) for name in ("net income", "X")] == ["Net  Income", "X"]
    with pytest.raises(InputError, match="'x' or 'X'"):
        table.resolve(" x")
    with pytest.raises(InputError, match="Did you mean 'Net  Income'"):
        table.resolve("net incme")


def test_rows_are_numbered_by_their_line(save):
    table = open_table(save('Survey;;\nDate:;May\n\na;b;c\n1;"x\ny";2\n;;\n3;z;4\n\nSource: us\n'))
    assert table.columns == ["a", "b", "c"]
    assert table.row_numbers.tolist() == [5, 8]
    assert "the header is in line 4 (--skip-rows)" in table.guesses


def test_identifiers_keep_their_text_and_ignore_general_codes(save):
    table = open_table(save("id,x\n007,1\n99,99\n1.50,2\n,3\n"), ReadOptions(na=["99"]))
    frame = table.frame(["id", "x"], labels=["id"])
    assert frame["id"].tolist() == ["007", "99", "1.50", pd.NA]
    assert frame["x"].isna().tolist() == [False, True, False, False]


def test_row_names_and_single_columns(save):
    assert list(read(save(",x\n0,5\n1,6\n"))) == ["unnamed_1", "x"]
    np.testing.assert_equal(read(save("x\n1\n\n3\n\n"))["x"].to_numpy(), [1, np.nan, 3])


def test_a_last_row_can_be_kept(save):
    assert len(read(save("kind,x\nPart,2\nTotal,5\n"), keep="Total")) == 2


@pytest.mark.parametrize(
    ("town", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "shift_jis"), ("Zürich", "mac_roman")],
)
def test_a_doubtful_code_page_stops_only_columns_that_need_it(save, town, encoding):
    path = save(f"town,x\n{town},1\nParis,2\n".encode(encoding))
    assert read(path, columns=["x"])["x"].tolist() == [1, 2]
    with pytest.raises(InputError, match="--encoding"):
        read(path)
    assert read(path, encoding=encoding)["town"][0] == town


def test_a_western_code_page_is_shown_with_an_example(save):
    guesses = read(save("town,x\nZürich,1\n".encode("cp1252"))).attrs["guesses"]
    assert guesses == ["encoding cp1252, which gives 'Zürich' (--encoding)"]
