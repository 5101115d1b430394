"""Codes for missing and for "does not apply" find their cells in every type and format."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import bknn_opt as bk
from bknn_opt._cli.flags import Reading
from bknn_opt._cli.loading import load
from bknn_opt._files import ReadOptions, open_table, read, write_table
from bknn_opt.errors import InputError

FORMATS = ["csv", "xlsx", "parquet", "sav", "dta", "xpt"]
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
DAY = pd.Timestamp


def stored(folder, suffix, numbers, display, **settings):
    """A file whose column z holds the numbers, in a display format or an Arrow type."""
    path = folder / f"in.{suffix}"
    if suffix == "parquet":
        whole = pa.array(numbers, pa.int32() if display.bit_width == 32 else pa.int64())
        pq.write_table(pa.table({"i": range(len(numbers)), "z": whole.view(display)}), path)
    elif suffix == "xlsx":
        book = openpyxl.Workbook()
        book.active.append(["i", "z"])
        for row, number in enumerate(numbers, 2):
            book.active.append([row, number])
            book.active.cell(row, 2).number_format = display
        book.save(path)
    else:
        frame = pd.DataFrame({"i": range(len(numbers)), "z": numbers}, dtype=float)
        WRITERS[suffix](frame, path, variable_format={"z": display}, **settings)
    return path


def text(folder, *cells):
    path = folder / "in.csv"
    path.write_text("i;z\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells)))
    return path


def cells(frame, name="z"):
    return [None if pd.isna(value) else value for value in frame[name]]


SHOWN = [
    ("dta", "%td", 23_376, DAY(2024, 1, 1)),
    ("dta", "%tc", 23_376 * 86_400_000, DAY(2024, 1, 1)),
    ("dta", "%tm", 768, DAY(2024, 1, 1)),
    ("sav", "DATE11", 161_151 * 86_400, DAY(2024, 1, 1)),
    ("sav", "TIME8", 3600, 3600),
    ("xpt", "DATE9.", 23_376, DAY(2024, 1, 1)),
    ("xpt", "TIME8.", 3600, 3600),
    ("xlsx", "yyyy-mm-dd", 45_292, DAY(2024, 1, 1)),
    ("xlsx", "[h]:mm", 0.5, 43_200),
    ("parquet", pa.date32(), 19_723, DAY(2024, 1, 1)),
    ("parquet", pa.timestamp("ms"), 19_723 * 86_400_000, DAY(2024, 1, 1)),
    ("parquet", pa.duration("ms"), 1500, 1.5),
]


@pytest.mark.parametrize("code", [-9, 99, 99_999_999])
@pytest.mark.parametrize(("suffix", "display", "number", "value"), SHOWN, ids=str)
def test_a_code_finds_the_stored_number(suffix, display, number, value, code, tmp_path):
    path = stored(tmp_path, suffix, [number, code, number], display)
    assert cells(read(path, na=f"z={code}")) == [value, None, value]
    frame = read(path, skip_code=code)
    assert cells(frame) == [value, None, value]
    assert cells(frame, "z_skipped") == [False, True, False]


@pytest.mark.parametrize("target", FORMATS)
@pytest.mark.parametrize("source", [SHOWN[i] for i in (0, 3, 7, 9, 11)], ids=str)
def test_a_code_among_dates_is_written_as_the_code(source, target, tmp_path):
    suffix, display, number, value = source
    table = open_table(stored(tmp_path, suffix, [number, 99, 99], display), ReadOptions(na="z=99"))
    out = tmp_path / f"out.{target}"
    write_table(table, out, {"z": ([1], [0])})
    assert cells(read(out, na="z=99")) == [value, value, None]
    if target != suffix:
        assert open_table(out).frame([], labels=["z"])["z"][2] == "99"


def test_a_declared_code_among_dates_is_not_written_as_a_date(tmp_path):
    path = stored(tmp_path, "sav", [161_151 * 86_400, -9], "DATE11", missing_ranges={"z": [-9]})
    write_table(open_table(path), tmp_path / "out.csv", {})
    assert (tmp_path / "out.csv").read_text() == "i,z\n0,2024-01-01\n1,-9\n"


def test_a_code_that_passes_for_a_date_is_pointed_out(tmp_path):
    guesses = read(stored(tmp_path, "dta", [23_376, -9, 23_377], "%td")).attrs["guesses"]
    assert guesses == ["z: -9 counts as 1959-12-23 (--na z=-9)"]


def test_a_general_code_does_not_erase_a_date_amid_the_others(tmp_path):
    path = stored(tmp_path, "dta", [5000, 9999, 12_000], "%td")
    with pytest.raises(InputError, match=r"1987-05-18 \(case 2\).*--na z=9999.*--keep z=9999"):
        read(path, na=9999)
    assert cells(read(path, na=9999, keep="z=9999"))[1] == DAY(1987, 5, 18)
    assert cells(read(path, na=[9999, "z=9999"]))[1] is None
    notes = write_table(open_table(path, ReadOptions(na=9999)), tmp_path / "out.csv", {})
    assert "1987-05-18" in (tmp_path / "out.csv").read_text()
    assert any("9999 is written as 1987-05-18" in note for note in notes)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (pa.array([1, 99.9], pa.float32()), "99.90"),
        (pa.array([1, 99_999_999], pa.float64()).cast(pa.float32()), "99999999"),
        (pa.array([1, float(np.float32(99.9))]), "99.9"),
        (pa.array(np.array([1, 99.9], "f2")), "99.9"),
        (pa.array([Decimal("1.000"), Decimal("-9.000")]), "-9"),
        (pa.array([True, False]), "0"),
        (pa.array([True, False]), "false"),
        (pa.array(["TRUE", "-9.0"]), "-9"),
        (pa.array(["1", "-9 999"]), "-9999"),
    ],
    ids=lambda value: str(getattr(value, "type", value)),
)
def test_a_code_is_found_in_every_type(values, code, tmp_path):
    pq.write_table(pa.table({"z": values}), tmp_path / "in.parquet")
    assert cells(read(tmp_path / "in.parquet", na={"z": code})) == [1, None]
    frame = read(tmp_path / "in.parquet", skip_code={"z": code})
    assert frame.to_numpy(object)[:, 1].tolist() == [False, True]


def test_a_code_is_found_behind_padding_zeros(tmp_path):
    assert cells(read(stored(tmp_path, "xlsx", [12, 99], "000"), na=99)) == ["012", None]


@pytest.fixture
def stata(tmp_path):
    path = tmp_path / "in.dta"
    frame = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": [1.5, "a", "b", None, 7.0]})
    labels = {"y": {"a": "Not applicable", "b": "Refused"}}
    tags = {"y": ["a", "b"]}
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=tags)
    return path


@pytest.mark.parametrize("code", ["y=.a", ".a", "Y=.A", "y=Not applicable"])
def test_skipped_cells_are_missing_and_marked(stata, code):
    frame = read(stata, skip_code=code)
    assert list(frame) == ["x", "y", "y_skipped"]
    assert cells(frame, "y") == [1.5, None, None, None, 7]
    assert frame["y_skipped"].dtype == bool
    assert frame["y_skipped"].tolist() == [False, True, False, False, False]
    assert frame.attrs["skipped"] == {"y": "y_skipped"}


def test_the_plain_missing_value_can_be_the_skip_code(stata):
    assert np.flatnonzero(read(stata, skip_code="y=.")["y_skipped"]).tolist() == [3]


@pytest.mark.parametrize("target", FORMATS)
@pytest.mark.parametrize("source", ["dta", "csv"])
def test_skipped_cells_stay_in_every_format(stata, source, target, tmp_path):
    write_table(open_table(stata), tmp_path / "in.csv", {})
    out = tmp_path / f"out.{target}"
    table = open_table(tmp_path / f"in.{source}", ReadOptions(skip_code="y=.a"))
    table.frame(["y"])
    write_table(table, out, {"y": ([2, 3], [0, 4])})
    assert open_table(out).columns == ["x", "y"]
    frame = read(out, skip_code="y=.a")
    assert cells(frame, "y") == [1.5, None, 1.5, 7, 7]
    assert np.flatnonzero(frame["y_skipped"]).tolist() == [1]


def test_a_declared_value_can_be_skipped_or_kept_by_its_label(tmp_path):
    about = {"missing_ranges": {"z": [8, 9]}, "variable_value_labels": {"z": {8: "No job"}}}
    path = stored(tmp_path, "sav", [1, 8, 9, 2], "F8.0", **about)
    assert cells(read(path, skip_code="No job"), "z_skipped") == [False, True, False, False]
    assert cells(read(path, keep="z=No job")) == [1, 8, None, 2]


def test_a_marker_takes_a_free_name(tmp_path):
    (tmp_path / "in.csv").write_text("y,Y_skipped\n-8,a\n2,b\n")
    frame = read(tmp_path / "in.csv", skip_code=-8)
    assert frame.attrs["skipped"] == {"y": "y_skipped_2"}
    assert cells(frame, "Y_skipped") == ["a", "b"]


def test_the_command_carries_markers_and_lets_conditions_name_them(stata):
    data = load(stata, Reading(skip_code=["y=.a"]), bk.Step("x", "x", where="not y_skipped")).data
    assert data.attrs["skipped"] == {"y": "y_skipped"}
    assert data.index[data["y_skipped"]].tolist() == [2]
    with pytest.raises(InputError, match="only marks"):
        load(stata, Reading(skip_code=["y=.a"]), bk.Step(["y_skipped"], ["x"]))
    with pytest.raises(InputError, match="names the rows"):
        load(stata, Reading(skip_code=["x=1"]), bk.Step(["y"], ["y"], id="x"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "y=.a"}, r"cannot act.*\(case 2\).*--skip-code y=\.a"),
        ({"keep": ".a"}, r"--skip-code y=\.a"),
        ({"keep": "y=Not applicable"}, "--skip-code 'y=Not applicable'"),
        ({"keep": "y=."}, r"\(case 4\)"),
        ({"na": "y=7", "skip_code": "y=7.0"}, "name the same cells"),
        ({"na": "y=Refused", "skip_code": "y=.b"}, "name the same cells"),
        ({"na": 7, "keep": 7}, "name the same cells"),
        ({"skip_code": "y=a"}, r"Did you mean --skip-code y=\.a"),
        ({"skip_code": "y=not applicable"}, "Did you mean"),
    ],
    ids=str,
)
def test_codes_that_cannot_act_are_refused(stata, options, message):
    with pytest.raises(InputError, match=message):
        read(stata, **options)


def test_a_code_for_one_column_prevails(tmp_path):
    path = text(tmp_path, 5, -8, 6)
    assert cells(read(path, na=-8, skip_code="z=-8"), "z_skipped") == [False, True, False]
    assert "z_skipped" not in read(path, na="z=-8", skip_code=-8)
    assert cells(read(path, na=-8, keep="z=-8")) == [5, -8, 6]
    assert cells(read(path, na="z=-8", keep=-8)) == [5, None, 6]


def test_a_code_that_names_no_cell_is_listed(tmp_path):
    frame = read(text(tmp_path, 5, 6), skip_code="z=-8")
    assert "z: no cell reads '-8' (--skip-code)" in frame.attrs["guesses"]
    assert cells(frame, "z_skipped") == [False, False]


@pytest.mark.parametrize(
    ("extremes", "codes"),
    [
        ([-222, -160, -22, -14], []),
        ([-14], []),
        ([-350, -8], []),
        ([-9999, -160, -22], [-9999]),
        ([-20] * 5, [-20]),
        *(([code], [code]) for code in (-1, -77, -99, -999, 9998)),
        ([-9, -8, -7], [-9, -8, -7]),
    ],
    ids=str,
)
def test_codes_are_pointed_out_but_losses_are_not(extremes, codes, tmp_path):
    guesses = read(text(tmp_path, *extremes, *range(10, 700, 20))).attrs["guesses"]
    assert guesses[1:] == [f"z: {code} counts as a real value (--na z={code})" for code in codes]
