"""What workbooks, Parquet, SPSS, Stata and SAS files hold beyond their values."""

import datetime as dt
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from forms import FORMS

from bknn_opt._files import check_output, open_table, read, write_frame, write_table
from bknn_opt.errors import InputError


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Wave {index + 1}") if index else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.fixture
def spss(tmp_path):
    path = tmp_path / "in.sav"
    frame = pd.DataFrame(
        {
            "sex": [2.0, 1, 9, 1, 2],
            "income": [100.5, -99, -98, 5000, 70],
            "scale": [1.0, 2, 3, 1, 3],
            "town": ["a", "?", "b", "a", "b"],
            "born": [dt.date(1950 + i, 3, 1) for i in range(5)],
        }
    )
    pyreadstat.write_sav(
        frame,
        path,
        file_label="Wave 3",
        note=["Checked"],
        column_labels={"income": "Net income"},
        variable_value_labels={
            "sex": {1: "Male", 2: "None", 9: "Refused"},
            "income": {5000: "5000 or more", -99: "Refused"},
            "scale": {1: "Low", 3: "High"},
        },
        missing_ranges={"sex": [9], "income": [{"lo": -99, "hi": -90}], "town": ["?"]},
        variable_measure={"sex": "nominal"},
        variable_format={"income": "F10.1"},
    )
    return path


def test_labels_decide_between_categories_and_amounts(spss):
    frame = read(spss, columns=["sex", "income", "town", "born"])
    assert frame["sex"].tolist() == ["None", "Male", np.nan, "Male", "None"]
    np.testing.assert_equal(frame["income"].to_numpy(), [100.5, np.nan, np.nan, 5000, 70])
    assert frame["town"].isna().tolist() == [False, True, False, False, False]
    assert frame["born"][0] == pd.Timestamp(1950, 3, 1)
    assert frame.attrs["variable_labels"] == {"income": "Net income"}
    assert frame.attrs["value_labels"]["sex"][9] == "Refused"
    assert any("5000 or more" in guess for guess in frame.attrs["guesses"])

    with pytest.raises(InputError, match=r"not for 2\. Give --categorical scale"):
        read(spss)
    frame = read(spss, numeric="scale", categorical="sex", na="5000 or more")
    assert frame["scale"].tolist() == [1, 2, 3, 1, 3]
    assert frame["sex"].cat.categories.tolist() == [1, 2]
    assert frame["income"].count() == 2


def test_spss_keeps_its_dictionary_and_missing_codes(spss, tmp_path):
    out = tmp_path / "out.sav"
    assert write_table(open_table(spss), out, {"income": ([1], [0])}) == []
    before, old = pyreadstat.read_sav(spss, user_missing=True)
    after, new = pyreadstat.read_sav(out, user_missing=True)
    before.loc[1, "income"] = 100.5
    pd.testing.assert_frame_equal(after, before)
    kept = ["column_labels", "variable_value_labels", "missing_ranges", "variable_measure"]
    for part in [*kept, "original_variable_types", "file_label", "notes"]:
        assert getattr(new, part) == getattr(old, part)


def test_conversion_carries_labels_or_says_so(spss, tmp_path):
    notes = write_table(open_table(spss), tmp_path / "out.csv", {})
    assert (tmp_path / "out.csv").read_text().splitlines()[2] == "1,-99,2,?,1951-03-01"
    for loss in ("variable labels", "value labels", "no longer declared"):
        assert any(loss in note for note in notes)
    write_table(open_table(spss), tmp_path / "out.dta", {})
    with pd.read_stata(tmp_path / "out.dta", iterator=True) as reader:
        stata = reader.read()
        assert reader.variable_labels()["income"] == "Net income"
    assert stata["sex"].tolist() == ["None", "Male", "Refused", "Male", "None"]
    assert stata["born"][4] == pd.Timestamp(1954, 3, 1)


def test_stata_keeps_tagged_missing_values(tmp_path):
    path, out = tmp_path / "in.dta", tmp_path / "out.dta"
    frame = pd.DataFrame({"job": [1, "a", "b", None, 2], "pay": [1.5, 2.5, "z", None, 3.5]})
    labels = {"job": {1: "Yes", 2: "No", "a": "Refused", "c": "Unused"}}
    tags = {"job": ["a", "b", "c"], "pay": ["z"]}
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=tags)
    assert read(path)["job"].tolist() == ["Yes", np.nan, np.nan, np.nan, "No"]
    assert write_table(open_table(path), out, {"job": ([2], [4])}) == []
    found = pd.read_stata(out, convert_missing=True, convert_categoricals=False)
    assert [str(value) for value in found["job"]] == ["1", ".a", "2", ".", "2"]
    assert str(found["pay"][2]) == ".z"
    assert pyreadstat.read_dta(out, user_missing=True)[1].variable_value_labels == labels


def test_single_precision_reads_as_it_was_typed(tmp_path):
    frame = pd.DataFrame({"x": np.array([1.1, 2.7], "f4")})
    frame.to_stata(tmp_path / "in.dta", write_index=False)
    frame.to_parquet(tmp_path / "in.parquet")
    for name in ("in.dta", "in.parquet"):
        assert read(tmp_path / name)["x"].tolist() == [1.1, 2.7]


def test_sas_special_missing_values_survive(tmp_path):
    path, out = tmp_path / "in.xpt", tmp_path / "out.xpt"
    frame = pd.DataFrame({"id": [1.0, 2, 3], "x": [np.nan, np.nan, 7]})
    pyreadstat.write_xport(frame, path, file_format_version=5)
    plain, special = b"." + bytes(7), b"R" + bytes(7)
    path.write_bytes(path.read_bytes().replace(plain, special))
    assert read(path)["x"].isna().tolist() == [True, True, False]
    write_table(open_table(path), out, {"x": ([0], [2])})
    assert out.read_bytes()[-80:].count(special) == 1
    np.testing.assert_equal(pyreadstat.read_xport(out)[0]["x"].to_numpy(), [7, np.nan, 7])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "sav", "dta", "xpt"])
def test_dates_and_times_cross_every_format(suffix, tmp_path):
    frame = pd.DataFrame(
        {
            "id": [1, 2, 3],
            "day": [dt.date(1931, 5, 6), None, dt.date(2024, 2, 29)],
            "moment": pd.to_datetime(["1955-01-02 03:04:05", None, "2024-12-31 23:59:59"]),
            "clock": [dt.time(8, 30), None, dt.time(23, 0, 1)],
        }
    )
    write_frame(frame, tmp_path / f"out.{suffix}")
    found = read(tmp_path / f"out.{suffix}")
    assert found["day"].tolist() == pd.to_datetime(frame["day"]).tolist()
    assert found["moment"].tolist() == frame["moment"].tolist()
    assert found["clock"].equals(pd.Series([30_600, np.nan, 82_801]))
    load = {"sav": pyreadstat.read_sav, "dta": pyreadstat.read_dta, "xpt": pyreadstat.read_xport}
    if suffix in load:
        other = load[suffix](tmp_path / f"out.{suffix}")[0]
        assert other.iloc[0].tolist() == frame.iloc[0].tolist()


def test_illegal_names_are_changed_with_a_note(tmp_path):
    frame = pd.DataFrame([range(5)], columns=["net income", "net_income", "0", "if", "x" * 40])
    (note,) = write_frame(frame, tmp_path / "out.dta")
    names = ["net_income_2", "net_income", "v_0", "v_if", "x" * 32]
    assert pd.read_stata(tmp_path / "out.dta").iloc[0].to_dict() == dict(
        zip(names, range(5), strict=True)
    )
    assert "'net income' to net_income_2" in note


@pytest.mark.parametrize("suffix", ["xlsx", "sav", "dta", "xpt"])
def test_long_integers_become_text_rather_than_lose_digits(suffix, tmp_path):
    path = tmp_path / f"out.{suffix}"
    notes = write_frame(pd.DataFrame({"id": [2**62 + 1, 5], "x": [1, 2]}), path)
    assert "written as text" in notes[0]
    assert open_table(path).frame([], labels=["id"])["id"].tolist() == [str(2**62 + 1), "5"]


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt"])
def test_long_text_is_whole(suffix, tmp_path):
    texts = ["é" * 1500, None, "short"]
    write_frame(pd.DataFrame({"x": [1, 2, 3], "text": texts}), tmp_path / f"out.{suffix}")
    assert read(tmp_path / f"out.{suffix}")["text"].tolist() == [texts[0], np.nan, "short"]


def test_a_number_that_the_format_would_change_is_refused(tmp_path):
    with pytest.raises(InputError, match="would change"):
        write_frame(pd.DataFrame({"x": [1e300]}), tmp_path / "out.xpt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("form", ["xlsx", "parquet", "sav", "zsav", "dta-labelled", "xpt"])
def test_files_cut_short_are_refused(form, share, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((200, 3)), columns=list("abc"))
    path, _ = FORMS[form](frame, tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "sav", "dta", "xpt", "sas7bdat"])
def test_text_under_another_name(suffix, tmp_path):
    path = tmp_path / f"in.{suffix}"
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="--format"):
        read(path)
    assert read(path, format="csv")["b"].tolist() == [2]


def test_parquet_keeps_its_schema(tmp_path):
    levels = pa.DictionaryArray.from_arrays([1, None, 0], ["low", "None"], ordered=True)
    table = pa.table(
        {
            "id": [Decimal("17.00"), Decimal("18.00"), None],
            "level": levels,
            "count": pa.array([1, None, 3], pa.int8()),
            "nested": [[1], [], None],
        }
    )
    pq.write_table(table, tmp_path / "in.parquet")
    source = open_table(tmp_path / "in.parquet")
    frame = source.frame(["level"], labels=["id"])
    assert frame["id"].tolist() == ["17", "18", pd.NA]
    assert frame["level"].dtype == pd.CategoricalDtype(["low", "None"], ordered=True)
    write_table(source, tmp_path / "out.parquet", {"count": ([1], [2])})
    before = pq.read_table(tmp_path / "in.parquet")
    expected = before.set_column(2, "count", pa.array([1, 3, 3], pa.int8()))
    assert pq.read_table(tmp_path / "out.parquet").equals(expected)
    with pytest.raises(InputError, match="'nested'"):
        write_table(source, tmp_path / "out.csv", {})


def test_parquet_categories_of_numbers_are_not_amounts(tmp_path):
    pd.DataFrame({"region": pd.Categorical([3, None, 1])}).to_parquet(tmp_path / "in.parquet")
    assert read(tmp_path / "in.parquet")["region"].cat.categories.tolist() == [1, 3]


def test_several_sheets_need_a_choice_and_are_never_destroyed(tmp_path):
    path = tmp_path / "in.xlsx"
    workbook(path, [["a", "b"], [1, 2]], [["a", "b"], [3, 4]])
    with pytest.raises(InputError, match=r"'Sheet', 'Wave 2'.*--sheet"):
        read(path)
    assert read(path, sheet="wave 2")["a"][0] == read(path, sheet=2)["a"][0] == 3
    with pytest.raises(InputError, match="Did you mean 'Wave 2'"):
        read(path, sheet="Wave2")
    with pytest.raises(InputError, match="other sheets"):
        check_output(path, path, overwrite_input=True)


def test_uncalculated_and_merged_cells_do_not_pass_for_missing(tmp_path):
    path = tmp_path / "in.xlsx"
    book = workbook(path, [["a", "b", "c"], [1, "=A2*2", "x"], [2, 4, None]])
    book.active.merge_cells("C2:C3")
    book.save(path)
    assert read(path, columns=["a"])["a"].tolist() == [1, 2]
    with pytest.raises(InputError, match="never calculated, first in row 2"):
        read(path, columns=["b"])
    with pytest.raises(InputError, match=r"merged cells \(C2:C3\)"):
        read(path, columns=["c"])
    notes = write_table(open_table(path), tmp_path / "out.xlsx", {})
    assert any("never calculated" in note for note in notes)


def test_workbook_cells_keep_their_type_and_format(tmp_path):
    path, out = tmp_path / "in.xlsx", tmp_path / "out.xlsx"
    rows = [["zip", "x", "day"], [501, 0.25, dt.datetime(2024, 2, 1)], ["007", None, "#N/A"]]
    book = workbook(path, rows)
    book.active["A2"].number_format, book.active["B2"].number_format = "00000", "0%"
    book.save(path)
    assert read(path)["zip"].tolist() == ["00501", "007"]
    write_table(open_table(path), out, {"x": ([1], [0])}, pd.DataFrame({"=t": ["=1+1", "#N/A"]}))
    sheet = openpyxl.load_workbook(out).active
    assert [cell.value for cell in sheet[2]] == [*rows[1], "=1+1"]
    assert [cell.value for cell in sheet[3]] == ["007", 0.25, "#N/A", "#N/A"]
    assert [sheet[at].data_type for at in ("D1", "D2", "D3", "C3")] == ["s", "s", "s", "e"]
    assert [sheet[at].number_format for at in ("A2", "B3")] == ["00000", "0%"]
