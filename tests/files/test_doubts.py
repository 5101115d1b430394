"""What is asked about a column, what is not, and all questions at once."""

import shlex

import pytest

import bknn_opt as bk
from bknn_opt._cli.flags import Reading
from bknn_opt._cli.loading import load
from bknn_opt._files import open_table, read, write_table
from bknn_opt.errors import InputError


@pytest.fixture
def save(tmp_path):
    def save(sep=",", **columns):
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        path = tmp_path / "in.csv"
        path.write_text("".join(sep.join(f'"{cell}"' for cell in row) + "\n" for row in rows))
        return path

    return save


@pytest.mark.parametrize(
    ("sep", "cells"),
    [
        (",", ["1,3", "2", "2,3"]),
        (",", ["3,1", "2", "1,2", "99"]),
        (",", ["1,99", "99", "1,3", "3"]),
        (",", ["0,2", "2", "1,3", "3", "0"]),
        (";", ["1,25", "25", "21,25", "1,21"] * 3),
        ("\t", ["1,12", "2", "2,3"]),
        (";", ["1,3", "2", "2,3"] * 4),
        (",", ["1,5", "2,5", "3"]),
        (";", ["1,5", "2", "1", "5", "3,5", "-9", "999"] * 3),
        (";", ["1,2", "1", "2"] * 9),
        (";", ["3,1", "2", "1,2", "3", "2,3"] * 9),
        (";", ["3,1", "1", "2", "3", "1,2", "2,3", "1,4"]),
        (";", ["1,3", "2,97", "2"]),
        (";", ["7,2", "1", "3,4", "1", "3"]),
        (";", [*map(str, range(1, 25)), "3,7", "11,25"]),
        (";", ["01,05", "02", "03,11"]),
    ],
)
def test_lists_of_ticked_answers_are_not_taken_for_decimals(save, sep, cells):
    path = save(sep, media=cells, more=cells)
    with pytest.raises(InputError, match=r"--categorical media.*--decimal comma"):
        read(path, columns=["media"])
    assert read(path, categorical=["media", "more"])["media"].tolist() == cells
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    assert read(path, decimal="comma")["media"].tolist() == numbers
    assert read(path, columns=["media"], numeric="media")["media"].tolist() == numbers


@pytest.mark.parametrize(
    "cells",
    [
        ["0,5", "1,5", "2"],
        ["1,5", "7,5", "5"],
        ["1,5", "2,5", "40"],
        ["1,5", "2,0"],
        ["1,3", "2,2"],
        ["1,3", "0,7"],
        ["7,2", "1,3"],
        ["1,3", "250"],
        ["1,65", "1,8", "1,72", "2"],
        ["1,99", "2,99", "3"],
    ],
)
def test_real_decimal_commas_are_read(save, cells):
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    assert read(save(x=cells, i=range(len(cells))))["x"].tolist() == numbers


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize(("count", "parts"), [(10, 10), (999, 10), (40, 4), (2000, 100)])
def test_a_run_of_decimals_is_no_list(save, sep, count, parts):
    numbers = [n / parts for n in range(count)]
    cells = [f"{number:g}".replace(".", ",") for number in numbers]
    assert read(save(sep, x=cells, i=range(count)))["x"].tolist() == numbers


def test_decimal_commas_elsewhere_do_not_make_amounts_of_lists(save):
    path = save(";", media=["1,5", "2", "2,5"], pay=["10,25", "0,5", "7"])
    assert read(path, columns=["pay"])["pay"].tolist() == [10.25, 0.5, 7]
    for options in ({}, {"thousands": "point"}):
        with pytest.raises(InputError, match=r"'media'.*ticked"):
            read(path, **options)
    assert (
        "media: read as numbers, but could be lists" in read(path, decimal=",").attrs["guesses"][-1]
    )


def test_lists_are_no_evidence_of_the_decimal_mark(save):
    with pytest.raises(InputError, match="'weight' is ambiguous"):
        read(save(";", media=["1,5", "2"], weight=["1.234", "2.125"]), columns=["weight"])


def test_lists_of_long_codes_are_not_taken_for_thousands(save):
    path = save(jobs=["101,205", "205", "310", "101,205,310"], pay=[0.5, 1, 2, 3])
    with pytest.raises(InputError, match=r"--categorical jobs.*--thousands comma"):
        read(path)
    assert read(path, thousands="comma")["jobs"][0] == 101_205


def test_lists_stay_text_in_another_format(save, tmp_path):
    write_table(open_table(save(x=["1,3", "2"], i=[1, 2])), tmp_path / "out.parquet", {})
    assert read(tmp_path / "out.parquet", categorical="x")["x"].tolist() == ["1,3", "2"]
    with pytest.raises(InputError, match="ticked"):
        read(tmp_path / "out.parquet")


@pytest.mark.parametrize(
    "names", [["12", "12A", "13"], ["1.1", "1.10", "2"], ["12E1", "120", "7"], ["1/2/24"] * 3]
)
def test_groups_are_names(save, names):
    path = save(y=[1, 2, 3], x=[1, 2, 3], psu=names)
    as_clusters = load(path, Reading(), bk.Step(["y"], ["x"]), groups=["PSU"])
    as_classes = load(path, Reading(), bk.Step(["y"], ["x"], classes=["psu"]))
    for loaded in (as_clusters, as_classes):
        assert loaded.data["psu"].tolist() == names
        assert "names of groups" in loaded.table.guesses[-1]


def test_groups_that_are_numbers_or_amounts_are_read_as_such(save):
    path = save(y=[1, 2], psu=["12", "12A"], stratum=["3", "3.0"])
    data = load(path, Reading(), bk.Step(["y"], ["y"]), groups=["stratum"]).data
    assert data["stratum"].dtype == "int64"
    with pytest.raises(InputError, match="'12A' in line 3"):
        load(path, Reading(), bk.Step(["y"], ["psu"]), groups=["psu"])


def test_all_doubts_come_at_once_with_flags_that_settle_them(save):
    path = save(
        size=["1", "2", "7 or more"] * 10,
        pay=["not known", *range(100, 129)],
        help=["Some", "None", ""] * 10,
    )
    with pytest.raises(InputError, match="3 columns are in doubt") as caught:
        read(path)
    assert "'7 or more' in line 4 and 9 more" in str(caught.value)
    flags = shlex.split(str(caught.value).splitlines()[-1])
    assert flags == ["--categorical", "size", "--na", "pay=not known", "--keep", "help=None"]
    options = {flag[2:]: word for flag, word in zip(flags[::2], flags[1::2], strict=True)}
    assert read(path, **options).count().tolist() == [30, 29, 20]


def test_the_zero_of_a_misread_sas_file_is_zero(save):
    path = save(x=[16.0**-65, 2.5, 1e-79], i=[1, 2, 3])
    frame = read(path)
    assert frame["x"].tolist() == [0, 2.5, 1e-79]
    assert "SAS's zero" in frame.attrs["guesses"][0]
    assert read(path, keep=16.0**-65)["x"][0] == 16.0**-65
