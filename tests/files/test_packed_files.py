"""Compressed files and zip archives."""

import bz2
import gzip
import lzma
import tempfile
import zipfile

import pandas as pd
import pytest
from forms import FORMS

from bknn_opt._files import check_output, open_table, read, write_table
from bknn_opt.errors import InputError

FRAME = pd.DataFrame({"x": [1, 2, 3], "y": [0.5, None, 2.5]})
CSV = b"x,y\n1,0.5\n2,\n3,2.5\n"


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("BZ2", bz2), ("xz", lzma)])
def test_compressed_text_is_read_and_written(ending, module, tmp_path):
    path, out = tmp_path / f"in.csv.{ending}", tmp_path / f"out.tsv.{ending}"
    path.write_bytes(module.compress(CSV))
    write_table(open_table(path), out, {})
    assert module.decompress(out.read_bytes()) == CSV.replace(b",", b"\t")
    assert read(path).equals(FRAME) and read(out).equals(FRAME)
    path.write_bytes(module.compress(CSV)[:-9])
    with pytest.raises(InputError, match=rf"in\.csv\.{ending}: .* cut short"):
        read(path)


def test_gzip_output_holds_no_name_and_no_time(tmp_path):
    (tmp_path / "in.csv").write_bytes(CSV)
    write_table(open_table(tmp_path / "in.csv"), tmp_path / "out.csv.gz", {})
    assert (tmp_path / "out.csv.gz").read_bytes()[3:8] == bytes(5)
    with pytest.raises(InputError, match="only text is compressed"):
        check_output(tmp_path / "out.dta.gz", None)


@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx", "parquet", "sav", "dta-old", "xpt"])
def test_a_zip_with_one_table_is_read_and_leaves_nothing_behind(form, tmp_path, monkeypatch):
    path, _ = FORMS[form](FRAME, tmp_path)
    others = {"README.txt": "Wave 3", "form.pdf": "%PDF", f"__MACOSX/._{path.name}": "x"}
    packed = archive(tmp_path / "in.zip", {f"../data/{path.name}": path.read_bytes()} | others)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    found = read(packed)
    assert found.equals(FRAME)
    assert any(path.name in guess for guess in found.attrs["guesses"])
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.csv": CSV, "b.txt": CSV}, "holds 'a.csv', 'b.txt'"),
        ({}, "holds nothing"),
        ({"a.csv.gz": gzip.compress(CSV, mtime=0)}, "compressed twice"),
        ({"mimetype": "x", "content.xml": "x"}, "OpenDocument"),
    ],
    ids=["two", "none", "nested", "ods"],
)
def test_a_zip_without_one_table_is_refused(members, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(archive(tmp_path / "in.zip", members))


def test_a_misnamed_archive_is_never_replaced(tmp_path):
    path = archive(tmp_path / "in.csv", {"a.csv": CSV, "form.pdf": "%PDF"})
    with pytest.raises(InputError, match="zip archive"):
        check_output(path, path, overwrite_input=True)


def test_an_absurd_expansion_is_refused(tmp_path):
    block = b"0,0\n" * 2**18
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(block) * 200)
    archive(tmp_path / "in.zip", {"a.csv": block * 65})
    archive(tmp_path / "in.xlsx", {"[Content_Types].xml": block * 65})
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="expands to over"):
            read(path)
