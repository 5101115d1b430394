"""A file's format and encoding, by its name, its first bytes and the flags."""

import codecs
import gzip
import zipfile
from pathlib import Path

import pytest
from tiny_files import (
    IN_AN_EMPTY_FOLDER,
    convert,
    package_file,
    parquet_file,
    raw_file,
    refusal,
    values,
    workbook,
)

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER

TABLE = "i,x\n1,2\n"


@pytest.mark.parametrize(
    ("save", "endings", "formats", "name"),
    [
        (lambda: raw_file(TABLE), "CSV txt", "text .TXT", "text"),
        (lambda: raw_file("i\tx\n1\t2\n"), "tsv tab", "tsv tab", None),
        (lambda: workbook([2]), "xlsm", "Excel", "Excel"),
        (lambda: parquet_file([2]), "pq", "parquet", "Parquet"),
        (lambda: package_file("sav", [2], compress=True), "zsav", "spss", "SPSS"),
        (lambda: package_file("sav", [2]), "sav", "sav", "SPSS"),
        (lambda: package_file("dta", [2]), "dta", "stata", "Stata"),
        (lambda: package_file("xpt", [2]), "xpt", "xpt", "SAS transport"),
    ],
)
def test_a_format_is_known_by_its_ending_its_content_or_the_flag(save, endings, formats, name):
    content = save().read_bytes()
    for ending in endings.split():
        assert bk.read(raw_file(content, f"a.{ending}")).attrs["guesses"] == []
    for each in formats.split():
        assert values(raw_file(content, "a.sas7bdat"), format=each) == [2]
    if name:
        frame = bk.read(raw_file(content, "a.dat"))
        assert frame.attrs["guesses"] == [f"read as {name} (--format)"]


def test_other_kinds_of_file_are_named():
    kinds = {
        b"\xd0\xcf\x11\xe0": "an old (.xls)",
        b"\x28\xb5\x2f\xfd": "Zstandard",
        b"7z\xbc\xaf": "7-Zip",
        b"Rar!\x1a": "RAR",
        b"RDX2\n": "an R data file",
        b"RDX3\n": "an R data file",
        b"X\n\0\0": "an R data file",
        b"%PDF": "a PDF",
        b"**COMPRESSED**": "CPORT",
        b"<!DOCTYPE": "a web page",
        b"<html": "a web page",
        b"<?xml": "an XML document",
        bytes(257) + b"ustar\0": "a tar archive",
        bytes(257) + b"ustar  \0": "a tar archive",
        bytes(12) + b"\xc2\xea\x81\x60": "looks like SAS. Rename it, or give --format sas7bdat",
    }
    for start in (b"\x1f\x8b", b"\xfd7zXZ", b"BZh11AY", b"BZh91AY"):
        kinds[gzip.compress(start)] = "compressed twice"
    for start, kind in kinds.items():
        assert kind in refusal(raw_file(start))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sep": ""}, "--sep takes one character"),
        ({"sep": ";;"}, "--sep takes one character"),
        ({"sep": "§"}, "--sep takes one character"),
        ({"sep": '"'}, "--sep takes one character"),
        ({"sep": "\n"}, "--sep takes one character"),
        ({"decimal": "space"}, "--decimal takes '.' or ',', not ' '."),
        ({"thousands": "_"}, "--thousands takes"),
        ({"decimal": ",", "thousands": "comma"}, "cannot be the same mark"),
        ({"skip_rows": -1}, "--skip-rows takes a whole number"),
        ({"skip_rows": 10**9}, "leaves no rows"),
        ({"skip_rows": 10**9 + 1}, "at most 1,000,000,000"),
        ({"label_rows": 1.0}, "--label-rows takes a whole number"),
        ({"encoding": "punycode"}, "is not known"),
        ({"encoding": "unicode_escape"}, "is not known"),
        ({"encoding": "hex"}, "is not known"),
        ({"format": "xls"}, "csv, tsv, xlsx, parquet, sav, dta, xpt, sas7bdat, not 'xls'"),
        ({"sheet": 1}, "--sheet does not apply to text files"),
        ({"format": "xlsx", "sep": ";"}, "--sep does not apply to Excel files"),
        ({"format": "xlsx", "encoding": "utf-8"}, "--encoding does not apply to Excel files"),
        ({"format": "sas", "skip_rows": 0}, "--skip-rows does not apply to SAS files"),
        ({"format": "pq", "label_rows": 0}, "--label-rows does not apply to Parquet files"),
        ({"format": "xlsx"}, "if it was misread, give --format."),
        ({"format": "dta"}, "if it was misread, give --format or --encoding."),
        ({"categorical": "X", "numeric": "x"}, "x cannot be both"),
        ({"na": "y=1"}, "--na y=1: There is no column 'y'."),
    ],
)
def test_a_flag_that_makes_no_sense_is_refused(options, message):
    assert message in refusal(raw_file(TABLE), **options)


def test_a_file_that_cannot_be_opened_is_explained():
    raw_file(TABLE, "survey.csv")
    assert refusal("survy.csv") == "There is no file survy.csv. Did you mean 'survey.csv'?"
    assert refusal("zzz") == "There is no file zzz."
    assert refusal("survey.csv/a").startswith("Cannot read survey.csv/a: ")
    assert refusal(".") == "Cannot read .: it is a folder."
    assert refusal("a\0b") == "'a\\x00b' cannot be the name of a file."
    assert refusal(parquet_file([], "int64")) == "in.parquet: The file has no rows of data."


def test_names_match_whatever_their_case_and_padding_if_that_is_unambiguous():
    path = raw_file("Net  pay,ab,AB\n1,2,3\n")
    assert list(bk.read(path, columns=[" net PAY", "AB"])) == ["Net  pay", "AB"]
    assert "'Ab' could be 'ab' or 'AB'" in refusal(path, columns=["Ab"])


def test_labels_are_given_for_the_columns_that_were_read_and_have_some():
    path = package_file("sav", [1], labels={1: "yes"}, column_labels={"x": "Works?"})
    attrs = bk.read(path).attrs
    assert attrs["variable_labels"] == {"x": "Works?"}
    assert repr(attrs["value_labels"]) == "{'x': {1: 'yes'}}"
    assert bk.read(path, columns=["i"]).attrs["value_labels"] == {}


@pytest.mark.parametrize(
    ("mark", "encoding", "flag", "guessed"),
    [
        (codecs.BOM_UTF32_LE, "utf-32-le", None, []),
        (codecs.BOM_UTF32_BE, "utf-32-be", None, []),
        (codecs.BOM_UTF16_BE, "utf-16-be", "cp1250", []),
        (b"", "utf-16-le", "utf-16", []),
        (b"", "utf-16-be", "utf-16", []),
        (b"", "utf-32-be", "utf-32", []),
        (b"", "utf-8", "utf-8-sig", []),
        (b"", "utf-16-le", None, ["encoding utf-16-le (--encoding)"]),
        (b"", "utf-16-be", None, ["encoding utf-16-be (--encoding)"]),
        (b"", "cp1252", None, ["encoding cp1252, which gives 'Zürich' (--encoding)"]),
    ],
)
def test_text_is_read_and_written_back_in_its_encoding(mark, encoding, flag, guessed):
    content = mark + "i,x\n1,à 5 €\n2,Zürich\n".encode(encoding)
    frame = bk.read(raw_file(content), encoding=flag)
    assert frame["x"].tolist() == ["à 5 €", "Zürich"]
    assert frame.attrs["guesses"] == guessed
    convert("in.csv", "out.csv", encoding=flag)
    assert Path("out.csv").read_bytes() == content


@pytest.mark.parametrize(
    "word", [b"a\xe0\xe1\xe2\xe3", b"a\xbea", b"Wroc\xb3aw", b"a\xc8", b"\xe4\xe0", b"a\x81"]
)
def test_text_that_reads_badly_as_western_is_passed_on_but_not_used(word):
    path = raw_file(b"x,town\n1," + word + b"\n")
    assert values(path) == [1]
    assert "'town' holds accented text, and the file's code page is in doubt" in refusal(path)
    with pytest.raises(bk.InputError, match="The text cannot be converted to another format"):
        convert(path, "out.parquet")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"i,x\n1,\xc3\xa9\n2,\xe9\n", {}, "Line 3 is not valid utf-8"),
        (b"i,x\n1,2345678\0\n", {}, "null bytes"),
        (b"i,x\n1,\0\n", {"encoding": "utf-8"}, "null bytes"),
        (b"i,x\n1,+2AA-\n", {"encoding": "utf-7"}, "not a text table"),
        (b"\0\0\0\0ab" * 9, {}, "null bytes"),
    ],
)
def test_damaged_text_is_refused(content, options, message):
    assert message in refusal(raw_file(content), **options)


def test_the_end_of_file_mark_of_dos_is_no_cell():
    assert values(raw_file(TABLE + "\x1a")) == [2]


def test_a_package_file_is_read_in_the_encoding_given():
    content = package_file("xpt", ["Z#rich"]).read_bytes().replace(b"#", b"\x9f")
    assert values(raw_file(content, "in.xpt"), encoding="mac_roman") == ["Zürich"]
    assert values("in.xpt", encoding="cp1250") == ["Zźrich"]
    assert "is not available for SPSS" in refusal("in.xpt", encoding="palmos")


def zipped(members):
    with zipfile.ZipFile("in.zip", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return "in.zip"


def test_documents_pictures_and_programs_in_a_zip_are_passed_over():
    endings = """PDF doc docx odt rtf ppt pptx htm html css md rst tex bib cff log url png jpg jpeg
        gif svg do ado dct sps spv sas sas7bcat R rmd py ipynb sh yml yaml toml json xml md5
        sha256"""
    names = """folder/ .DS_Store a/._data.csv ~$data.xlsx Thumbs.db a/desktop.ini READ_ME.1st
        liesmich.TXT LICENSE licence COPYING CITATION code-book.txt dictionary MANIFEST notes.txt
        ChangeLog metadata.txt"""
    others = dict.fromkeys([*(f"a.{ending}" for ending in endings.split()), *names.split()], "")
    frame = bk.read(zipped(others | {"./data.csv": TABLE}))
    assert frame.attrs["guesses"] == ["'./data.csv', the only table in the archive"]


@pytest.mark.parametrize(
    ("name", "content", "table"),
    [
        ("notes.txt", "a,b\n1,2\n", False),
        ("notes.txt", "a\nb\nc\n", False),
        ("notes.txt", "a,b\n1,2\n3,4,5\n", False),
        ("notes.txt", 'a,b\n\n1,2\n3,"4,5"\n', True),
        ("notes.txt", "a|b\n" * 20 + "end\n", True),
        ("notes.txt", "a\tb\n" * 3, True),
        ("notes.csv", "", True),
        ("other.txt", "", True),
    ],
)
def test_a_second_member_that_may_be_a_table_is_refused(name, content, table):
    path = zipped({"data.csv": TABLE, name: content})
    if table:
        assert f"this holds 'data.csv', {name!r}." in refusal(path)
    else:
        assert values(path) == [2]


def test_a_zip_without_a_table_is_explained():
    assert "this holds nothing." in refusal(zipped({"folder/": ""}))
    assert "only documentation, to judge by the names: 'a.pdf'" in refusal(zipped({"a.pdf": ""}))
    assert "OpenDocument" in refusal(zipped({"mimetype": ""}))
    assert "zip archive is damaged" in refusal(raw_file(b"PK\x03\x04", "in.ZIP"))
    assert "not a readable Excel file" in refusal(raw_file(b"PK\x03\x04", "in.xlsx"))


def test_compression_is_pointed_out_only_if_the_name_hides_it():
    content = gzip.compress(TABLE.encode())
    assert bk.read(raw_file(content, "in.CSV.GZ")).attrs["guesses"] == []
    assert bk.read(raw_file(content)).attrs["guesses"] == [
        "compressed, although its name does not say so"
    ]
