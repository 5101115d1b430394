"""Where an output may be written, and how far a packed input may expand."""

import gzip
import os
import zipfile
from pathlib import Path

import pytest
from tiny_files import IN_AN_EMPTY_FOLDER, convert, raw_file, refusal, values, workbook

import bknn_opt as bk
from bknn_opt._files import check_output
from bknn_opt._files.formats import archives

pytestmark = IN_AN_EMPTY_FOLDER

TABLE = "i,x\n1,2\n"


def may_write(output, source, **options):
    try:
        check_output(output, source, **options)
    except bk.InputError:
        return False
    return True


def test_only_the_input_itself_needs_permission_to_be_replaced():
    source = raw_file(TABLE)
    other = raw_file(TABLE, "other.csv")
    assert may_write(other, source)
    assert may_write(other, "absent.csv")
    assert may_write(other, None)
    assert may_write("new.csv", source)
    assert not may_write(source, source)
    os.link(source, "linked.csv")
    with pytest.raises(bk.InputError, match=r"linked\.csv is the input file"):
        check_output("linked.csv", source)


def test_a_workbook_of_one_sheet_may_be_replaced_but_an_archive_may_not():
    assert may_write(workbook([1]), "in.xlsx", overwrite_input=True)
    assert not may_write("in.xlsx", "in.xlsx")
    with zipfile.ZipFile("in.csv", "w") as archive:
        archive.writestr("data.csv", TABLE)
    with pytest.raises(bk.InputError, match=r"in\.csv is a zip archive"):
        check_output("in.csv", "in.csv", overwrite_input=True)


def test_what_is_no_ordinary_file_is_not_replaced():
    Path("folder.csv").mkdir()
    os.mkfifo("pipe.csv")
    with pytest.raises(bk.InputError, match="it is a folder"):
        convert(raw_file(TABLE), "folder.csv")
    with pytest.raises(bk.InputError, match="it is not an ordinary file"):
        convert("in.csv", "pipe.csv")


def test_a_compressed_output_has_the_separator_that_its_name_says():
    convert(raw_file(TABLE), "out.tsv.GZ")
    assert gzip.decompress(Path("out.tsv.GZ").read_bytes()) == b"i\tx\n1\t2\n"


def padded_gzip(size):
    """A file of 100 bytes that expands to `size`. Null bytes may follow a stream."""
    packed = gzip.compress(TABLE.encode().ljust(size))
    assert len(packed) <= 100
    return raw_file(packed.ljust(100, b"\0"), "in.csv.gz")


@pytest.mark.parametrize(("always_allowed", "limit"), [(0, 200 * 100), (30_000, 30_000)])
def test_a_file_may_expand_200_times_or_to_a_fixed_size(monkeypatch, always_allowed, limit):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", always_allowed)
    assert values(padded_gzip(limit)) == [2]
    assert "more than 200 times its size" in refusal(padded_gzip(limit + 1))


def test_a_workbook_may_not_expand_further(monkeypatch):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 0)
    with zipfile.ZipFile("in.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", " " * 10**6)
    assert "more than 200 times its size" in refusal("in.xlsx")
