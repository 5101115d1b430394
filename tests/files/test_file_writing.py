"""Observed cells come out as they went in, and output is whole or absent."""

import csv
import io
import os
import stat

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from bknn_opt._files import atomic, check_output, open_table, write_frame, write_table
from bknn_opt.errors import InputError

AWKWARD = [
    *["007", "1.50", "1,50", "-99", "NA", "", " x ", "1e5", "12345678901234567890123", "Zoë"],
    *["=1+1", "01/02/2024", 'say "hi"', "a;b", "a\tb", "a|b", "two\nlines", "two\r\nlines", "'"],
]


def random_copies(rng, rows):
    order = rng.permutation(rows)
    return order[: rows // 3], rng.choice(order[rows // 3 :], rows // 3)


@pytest.mark.parametrize("seed", range(60))
def test_text_comes_out_byte_for_byte(seed, tmp_path):
    rng = np.random.default_rng(seed)
    sep, newline = str(rng.choice(list(",;\t|"))), str(rng.choice(["\n", "\r\n", "\r"]))
    encoding = str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    rows, width = rng.integers(3, 30), rng.integers(2, 6)

    def spelled(cell):
        quote = rng.random() < 0.3 or any(char in cell for char in f'{sep}"\r\n')
        return '"' + cell.replace('"', '""') + '"' if quote else cell

    def content(lines):
        return "".join(sep.join(line) + newline for line in lines).encode(encoding)

    header = [spelled(f" c{j}") for j in range(width + 1)]
    cells = [[str(i), *(spelled(str(c)) for c in rng.choice(AWKWARD, width))] for i in range(rows)]
    (tmp_path / "in.csv").write_bytes(content([header, *cells]))
    recipients, donors = random_copies(rng, rows)
    added = pd.DataFrame({"flag": np.isin(np.arange(rows), recipients).astype(int)})
    table = open_table(tmp_path / "in.csv")
    assert write_table(table, tmp_path / "out.csv", {"c1": (recipients, donors)}, added) == []

    for recipient, donor in zip(recipients, donors, strict=True):
        cells[recipient][1] = cells[donor][1]
    lines = [[*line, str(flag)] for line, flag in zip(cells, added["flag"], strict=True)]
    assert (tmp_path / "out.csv").read_bytes() == content([[*header, "flag"], *lines])


def save_workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    book.save(path)


TYPED = {
    "xlsx": (save_workbook, lambda path: pd.read_excel(path, dtype=object, na_filter=False)),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "sav": (pyreadstat.write_sav, lambda path: pyreadstat.read_sav(path)[0]),
    "dta": (lambda frame, path: frame.to_stata(path, version=118), pd.read_stata),
    "xpt": (pyreadstat.write_xport, lambda path: pyreadstat.read_xport(path)[0]),
}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("suffix", TYPED)
def test_typed_cells_are_unchanged(suffix, seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = rng.integers(3, 30)
    frame = pd.DataFrame(
        {
            "text": rng.choice([cell for cell in AWKWARD if "\r" not in cell], rows),
            "real": rng.normal(size=rows) * 10.0 ** rng.integers(-20, 20, rows),
            "gappy": np.where(rng.random(rows) < 0.3, np.nan, rng.integers(-99, 99, rows)),
            "moment": pd.to_datetime(rng.integers(-(10**9), 2 * 10**9, rows), unit="s"),
            "whole": rng.integers(0, 10**15, rows),
        }
    )
    save, load = TYPED[suffix]
    path, out = tmp_path / f"in.{suffix}", tmp_path / f"out.{suffix}"
    save(frame, path)
    copies = {name: random_copies(rng, rows) for name in frame if rng.random() < 0.5}
    write_table(open_table(path), out, copies)

    expected = load(path)
    for name, (recipients, donors) in copies.items():
        expected.loc[recipients, name] = expected[name].to_numpy()[donors]
    pd.testing.assert_frame_equal(load(out), expected, check_exact=True, check_dtype=False)


def converted(folder, content, name="in.csv", out="out.csv", added=None):
    (folder / name).write_bytes(content)
    notes = write_table(open_table(folder / name), folder / out, {}, added)
    return (folder / out).read_bytes(), notes


def test_the_output_name_sets_the_separator(tmp_path):
    assert converted(tmp_path, b"a\tb\nx,y\t1.50\n", "in.tsv")[0] == b'a,b\n"x,y",1.50\n'
    assert converted(tmp_path, b"a\tb\nx\t1,5\n", "in.tsv")[0] == b"a;b\nx;1,5\n"
    assert converted(tmp_path, b"a;b\nx\ty;1\n", out="out.tsv")[0] == b'a\tb\n"x\ty"\t1\n'


def test_added_columns_follow_the_dialect(tmp_path):
    added = pd.DataFrame(
        {
            "p": [0.25, np.nan],
            "donor": pd.array(["a;b", None], "string"),
            "row": pd.array([None, 7], "Int64"),
        }
    )
    content, notes = converted(tmp_path, b"Title\na;b\n1;1,5\n\n2;3", added=added)
    assert content == b'a;b;p;donor;row\n1;1,5;0,25;"a;b";\n2;3;;;7\n'
    assert notes == [
        "not in the output: 1 line above the header",
        "not in the output: 1 blank line",
    ]


def test_an_unknown_code_page_passes_through_but_is_not_converted(tmp_path):
    content = "town,x\nМосква,1\n".encode("cp1251")
    assert converted(tmp_path, content)[0] == content
    with pytest.raises(InputError, match="--encoding"):
        converted(tmp_path, content, out="out.xlsx")


def test_text_becomes_numbers_only_where_nothing_is_lost(tmp_path):
    content = b"zip;long;x;mixed;doubt\n007;12345678901234567890;-99;1;1.234\n120;1;NA;tbc;2\n"
    _, notes = converted(tmp_path, content, out="out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert found.iloc[0].tolist() == ["007", "12345678901234567890", -99, "1", "1.234"]
    assert [note.partition(":")[0] for note in notes] == ["x", "mixed", "doubt"]


def test_added_columns_never_replace_others(tmp_path):
    with pytest.raises(InputError, match="already has"):
        converted(tmp_path, b"a,Donor\n1,2\n", added=pd.DataFrame({"donor": [1]}))


def test_frames_with_mixed_labels(tmp_path):
    frame = pd.DataFrame({"class": [("a", 1), ("b", 2)], 0: [1, "x"], "ok": [True, False]})
    write_frame(frame, tmp_path / "out.csv")
    rows = list(csv.reader(io.StringIO((tmp_path / "out.csv").read_text())))
    assert rows == [["class", "0", "ok"], ["a/1", "1", "TRUE"], ["b/2", "x", "FALSE"]]


@pytest.mark.parametrize("suffix", TYPED)
def test_an_empty_donor_list_can_be_written(suffix, tmp_path):
    frame = pd.DataFrame({"donor": pd.array([], "string"), "p": np.array([]), "none": []})
    write_frame(frame.astype({"none": object}), tmp_path / f"out.{suffix}")
    found = TYPED[suffix][1](tmp_path / f"out.{suffix}")
    assert (list(found), len(found)) == (["donor", "p", "none"], 0)


def test_an_interruption_leaves_every_output_as_it_was(tmp_path):
    old, new = tmp_path / "old.csv", tmp_path / "new.xlsx"
    old.write_text("before")
    with pytest.raises(KeyboardInterrupt), atomic(old) as first, atomic(new) as second:
        write_frame(pd.DataFrame({"x": [1]}), first)
        write_frame(pd.DataFrame({"x": [1]}), second)
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "before"


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and links")
def test_permissions_and_links_survive(tmp_path):
    private, link, usual = tmp_path / "private.csv", tmp_path / "link.csv", tmp_path / "usual"
    private.touch(0o600)
    usual.touch()
    link.symlink_to(private)
    for path in (link, tmp_path / "new.csv"):
        write_frame(pd.DataFrame({"x": [1]}), path)
    assert link.is_symlink() and private.read_text() == "x\n1\n"
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert (tmp_path / "new.csv").stat().st_mode == usual.stat().st_mode
    with pytest.raises(InputError, match="--overwrite-input"):
        check_output(link, private, overwrite_input=False)
    check_output(link, private, overwrite_input=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("out.sas7bdat", "xpt"),
        ("out.doc", "must name a format"),
        ("nowhere/out.csv", "no folder"),
        (".", "is a folder"),
        ("in.csv", "--overwrite-input"),
    ],
)
def test_hopeless_outputs_are_refused_early(name, message, tmp_path):
    (tmp_path / "in.csv").touch()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, tmp_path / "in.csv", overwrite_input=False)
