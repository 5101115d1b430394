"""Compressed files and zip archives."""

import bz2
import gzip
import lzma
import tarfile
import tempfile
import zipfile

import pandas as pd
import pytest
from forms import FORMS

from bknn_opt._files import check_output, open_table, read, write_table
from bknn_opt._files.formats import archives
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


HALVES = CSV[:10], CSV[10:]  # cut at the end of a row, so that the first looks complete
PROSE = "Wave 3 of the survey\nCollected in spring, by telephone.\nAsk us for more.\n"


@pytest.mark.parametrize("chunk", [3, 2**20])
@pytest.mark.parametrize(
    ("module", "nulls"), [(lzma, 0), (lzma, 4), (lzma, 64), (bz2, 0), (gzip, 8)]
)
def test_every_stream_is_read(module, nulls, chunk, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_CHUNK", chunk)
    path = tmp_path / "in.csv"
    path.write_bytes(b"".join(module.compress(part) + bytes(nulls) for part in (b"", *HALVES)))
    assert read(path).equals(FRAME)


@pytest.mark.parametrize("module", [lzma, bz2, gzip])
def test_damage_to_a_later_stream_never_costs_rows(module, tmp_path):
    path = tmp_path / "in.csv"
    first, second = map(module.compress, HALVES)
    for place in range(len(second)):
        flipped = second[:place] + bytes([second[place] ^ 0xFF]) + second[place + 1 :]
        for damaged in (flipped, second[:place] or b"junk"):
            path.write_bytes(first + damaged)
            try:
                found = read(path)
            except InputError as error:
                assert "damaged or cut short" in str(error)
            else:  # some bytes, such as gzip's time, do not bear on the content
                assert found.equals(FRAME)


def test_joined_zip_archives_are_refused(tmp_path):
    one = archive(tmp_path / "one.zip", {"a.csv": CSV}).read_bytes()
    (tmp_path / "in.zip").write_bytes(one + one)
    with pytest.raises(InputError, match="two archives are joined"):
        read(tmp_path / "in.zip")


def test_a_tar_archive_is_not_read_as_text(tmp_path):
    (tmp_path / "a.csv").write_bytes(CSV)
    with tarfile.open(tmp_path / "in.tar.gz", "w:gz") as file:
        file.add(tmp_path / "a.csv", "a.csv")
    with pytest.raises(InputError, match="tar archive"):
        read(tmp_path / "in.tar.gz")


@pytest.mark.parametrize("name", ["wave3.dat", "wave3", "notes/wave3.txt", "licence_holders.txt"])
@pytest.mark.parametrize("beside", ["README.txt", "doc/ReadMe", "LICENSE", "about.md", "load.sps"])
def test_documentation_is_never_the_table(name, beside, tmp_path):
    found = read(archive(tmp_path / "in.zip", {beside: PROSE, name: CSV}))
    assert found.equals(FRAME)
    assert f"{name!r}, the only table in the archive" in found.attrs["guesses"]


@pytest.mark.parametrize(
    "members",
    [
        {"wave3.dat": CSV, "about.txt": PROSE},
        {"wave3.dat": CSV, "codebook.csv": CSV},
        {"wave3.rds": "X", "labels.csv": CSV},
        {"banknotes.txt": CSV, "variables.csv": CSV},
        {"README.txt": PROSE, "form.pdf": "%PDF"},
    ],
    ids=" ".join,
)
def test_an_ending_does_not_decide_between_members(members, tmp_path):
    with pytest.raises(InputError, match="Unpack the one to use") as caught:
        read(archive(tmp_path / "in.zip", members))
    assert all(repr(name) in str(caught.value) for name in members)
