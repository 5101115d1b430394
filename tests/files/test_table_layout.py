"""Where the table lies among titles, label rows, blank rows, notes and totals."""

import sys
from pathlib import Path

import pytest
from tiny_files import IN_AN_EMPTY_FOLDER, convert, raw_file, refusal, values

import bknn_opt as bk

pytestmark = IN_AN_EMPTY_FOLDER


def file_guesses(content, **options):
    return bk.read(raw_file(content), columns=[], **options).attrs["guesses"]


@pytest.mark.parametrize(
    ("content", "names", "guessed"),
    [
        ("Wave 3,2024,,\na,b,c,d\n1,2,3,4\n", "a b c d", "line 2"),
        ("a,b,c,\n1,2,3,4\n", "a b c unnamed_4", None),
        (",a\n1,2\n", "unnamed_1 a", None),
        ("Wave,three\n\na,b,c\n1,2,3\n", "a b c", "line 3"),
        ("a,b,\n\n1,2,3\n", "a b unnamed_3", None),
        ("a,b,\nu,v,w\n", "a b unnamed_3", None),
        ("a,b\n\nu,v\n", "a b", None),
        ("a,,\n,u,\n,,v\n", "a unnamed_2 unnamed_3", None),
        ("Title\na,2024\n1,2\n", "a 2024", "line 2"),
        ("a,b,\n1,2\n", "a b", None),
        ("a,b\n1,2,\n3,4, \n", "a b", None),
        ("a,,b\n1,,2\n", "a b", None),
        ("a,,b\n1,,2\n3,4,5\n", "a unnamed_2 b", None),
        ("a, \ufeffb \n1,2\n", "a b", None),
    ],
)
def test_the_header_is_the_first_row_that_spans_the_table(content, names, guessed):
    frame = bk.read(raw_file(content))
    assert list(frame) == names.split()
    found = [guess for guess in frame.attrs["guesses"] if "header" in guess]
    assert found == ([f"the header is in {guessed} (--skip-rows)"] if guessed else [])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("-1,+2.5\n3,4\n", {}, "No header was found: line 1 holds numbers"),
        ("a,b,,,\nu,v,w,x,1\nu,v,w,x,2\n", {}, "No header was found: line 2 holds numbers"),
        (" \n,\n", {}, "The file is empty."),
        ("a,b\n1,2\n", {"skip_rows": 2}, "--skip-rows 2 leaves no rows"),
        ("a,b\n1,2\n", {"label_rows": 1}, "--label-rows 1 leaves no rows"),
        ("\na,b\n", {}, "a header in line 2 but no rows"),
        ("a,b\n1,2\n3\n", {}, "Line 3 has 1 cell, but the header has 2. The file"),
        ("a,b\n1\n2,3\n4,5,6\n", {}, "header has 2. Other uneven lines: 4. The file"),
        ("a,b,c\n1,2\n3,4\n", {}, "Line 2 has 2 cells, but the header has 3. Other"),
        ("a,b\n1,2,3\n", {}, "The rows have 3 cells, but the header in line 1 has 2."),
        ("a,b\nu,v,w\n1,2\n", {"label_rows": 1}, "Line 2 has 3 labels for 2 columns."),
        ('a,b\r\n"u\r\nv\rw\nx",1\r\n"y"z,2\r\n', {}, "Line 6 has a quotation mark"),
        ('a,b\n1,"u', {}, "Line 2 has a quotation mark"),
        ("sep=;\na;b\n1;2\n3\n", {}, "Line 4 has 1 cell"),
        ("a,b,a\n1,2,3\n", {}, "the header repeats 'a'."),
    ],
)
def test_a_table_that_does_not_fit_its_header_is_refused(content, options, message):
    assert message in refusal(raw_file(content), **options)


@pytest.mark.parametrize(
    ("content", "options", "names", "guessed"),
    [
        ("a|b\n1|2\n", {}, ["a", "b"], ["separated by bars (--sep)"]),
        ("a|b\n1|2\n", {"sep": "pipe"}, ["a", "b"], []),
        ("a;b\n1;2\n", {"sep": "semicolon"}, ["a", "b"], []),
        ("a\tb\n1\t2\n", {"sep": "\\t"}, ["a", "b"], []),
        ("a\tb\n1\t2\n", {"format": "tsv"}, ["a", "b"], []),
        ("a,b\n1,2\n", {"format": "tsv"}, ["a", "b"], ["separated by commas (--sep)"]),
        ("a;b\tc\nu;v\tw\n", {}, ["a;b", "c"], ["separated by tabs (--sep)"]),
        ("a|b;c\nu|v;w\n", {}, ["a|b", "c"], ["separated by semicolons (--sep)"]),
        ("a,b|c\nu,v|w\n", {}, ["a,b", "c"], ["separated by bars (--sep)"]),
        ("a,b;c\nu,v\n", {}, ["a", "b;c"], []),
        ('a,"b;c"\nu,"v;""w"""\n', {}, ["a", "b;c"], []),
        ('"sep=,",\r\na,b;c\r\nu,v;w\r\n', {}, ["a", "b;c"], []),
        ("sep=|\na|b\n1|2\n", {}, ["a", "b"], []),
        ("sep=,\na,b;c\nu,v;w\n", {"sep": ";"}, ["a,b", "c"], []),
        ('t;t\n"t;t\nt;t\na,b\n1,2\n', {"skip_rows": 3}, ["a", "b"], []),
        ("a\n1\n", {}, ["a"], []),
    ],
)
def test_the_separator_gives_even_rows_and_commas_come_last(content, options, names, guessed):
    frame = bk.read(raw_file(content), **options)
    assert list(frame) == names
    assert frame.attrs["guesses"] == guessed


def test_a_row_of_any_spaces_is_blank_and_a_row_of_their_neighbours_is_not():
    spaces = {code for code in range(0x3001) if chr(code).isspace()}
    near = {code + step for code in spaces for step in (-1, 1)} - spaces
    marks = [chr(code) for code in (*sorted(near), 0x7F, 0x4E00, sys.maxunicode)]
    rows = [f'"{chr(code) * 2}",\n' for code in spaces] + [f'" {mark}",\n' for mark in marks]
    frame = bk.read(raw_file("".join(["x,y\n", *rows])), sep=",")
    assert frame["x"].tolist() == marks
    assert frame.attrs["guesses"] == [f"{len(spaces)} blank lines skipped"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("last", ["", "w", '"w"', '""'])
def test_the_last_row_needs_no_line_end(end, last):
    path = raw_file(end.join(["i,x", '1,"""u"",v"', '2,v"', f"3,{last}"]))
    assert values(path) == ['"u",v', 'v"', last.strip('"') or None]


def test_in_a_single_column_a_blank_row_is_a_missing_value():
    assert values(raw_file("x\n\n1\n\n2\n\n")) == [None, 1, None, 2]


@pytest.mark.parametrize(
    ("below", "first"),
    [
        ("\nSource: survey\n", 5),
        ("\n#v2\n*\n\nSee page 2\n", 5),
        ("Some name,\n3,4\n\nNote:\n", 7),
    ],
)
def test_prose_under_a_blank_row_is_a_note(below, first):
    content = "x,y\n1,2\n3,4\n" + below
    assert file_guesses(content) == [f"notes, not data, from line {first} on (--keep)"]
    assert len(bk.read("in.csv", columns=["y"])) == first - 3


@pytest.mark.parametrize("cell", ["word", "A 1", "12 34", "a*"])
def test_a_lone_cell_that_is_no_prose_is_data(cell):
    assert values(raw_file(f"x,y\na,2\nb,4\n\n{cell},\n")) == ["a", "b", cell]


def test_nothing_is_set_apart_if_every_row_is():
    path = raw_file("x,y\n\nmy a,2\n\nb,4\n\nc,5\n\nNew York,\n")
    assert values(path) == ["my a", "b", "c", "New York"]
    assert values(raw_file("x,y\n\na,2\n\nb,4\n\nNew York,\n")) == ["a", "b"]
    assert values(raw_file("x,y\na,2\n\nNew York,\n")) == ["a"]
    assert values("in.csv", keep="x=New York") == ["a", "New York"]


def test_a_total_in_any_of_its_languages_is_refused():
    for word in ("Totals", "grand total:", "Totale", "Totaal", "Totalt", "SUM", "Summe", "Gesamt"):
        message = refusal(raw_file(f"i,x,y\n1,a,2\n,{word},2\n"))
        assert f"(line 3) starts with {word!r} and looks like a total" in message
    assert "a total" in refusal(raw_file("x,y\na,2\nInsgesamt,2\n"))
    assert values("in.csv", keep="Insgesamt") == ["a", "Insgesamt"]


@pytest.mark.parametrize("cells", [["Total"], ["Total", "a", "Total"], ["a", "Totally"]])
def test_a_total_that_is_alone_or_recurs_in_its_column_is_data(cells):
    assert values(raw_file("i,x,y\n" + "".join(f",{cell},2\n" for cell in cells))) == cells


def test_last_prose_is_a_note_unless_over_a_tenth_of_its_column_is_alike():
    rows = "a,1\n" * 8 + "my b,1\nNew York,\n"
    assert values(raw_file("x,y\n" + rows))[-1] == "New York"
    assert "looks like a note" in refusal(raw_file("x,y\na,1\n" + rows))


@pytest.mark.parametrize(
    ("rows", "options", "where", "count"),
    [
        (["Age", "1"], {}, "line 2", 1),
        (["Age", "", "-1.5e3"], {}, "line 2", 1),
        (["Age", "years", "2024-01-05T10:00Z"], {}, "line 2 to line 3", 2),
        (["Age", "years", "1"], {"label_rows": 1}, "line 3", 2),
        (["Age"] * 5 + ["1"], {}, "line 2 to line 6", 5),
        (["Age"] * 6 + ["1"], {}, None, 0),
        (["Age", *"12345", "u"], {}, "line 2", 1),
        (["Age", *"1234", "u"], {}, None, 0),
        (["Age", "1"], {"label_rows": 0}, None, 0),
        (["NA", "1"], {}, None, 0),
        (["dk", "1"], {"na": "x= dk"}, None, 0),
        (["dk", "1"], {"keep": "dk"}, None, 0),
        (["dk", "1"], {"skip_code": "dk"}, None, 0),
    ],
)
def test_words_above_a_column_of_figures_may_be_labels(rows, options, where, count):
    found = file_guesses("x,y\n" + "".join(f"{row},text\n" for row in rows), **options)
    expected = [f"what looks like labels in {where} counts as data (--label-rows {count})"]
    assert [guess for guess in found if "looks like" in guess] == (expected if where else [])


def test_label_rows_are_listed_and_may_stop_short():
    content = "x,y,\n,Pay,Extra\n\nAge\n1,2,\n"
    assert file_guesses(content, label_rows=3) == [
        "3 lines of labels, not data: 'Pay', 'Age' (--label-rows)"
    ]
    convert("in.csv", "out.csv", label_rows=3)

    assert Path("out.csv").read_text() == "x,y,\n,Pay,Extra\n,,\nAge,,\n1,2,\n"
    assert convert("in.csv", "out.parquet", label_rows=3) == ["not in the output: 3 label rows"]


def test_what_is_not_the_table_is_noted_on_writing():
    assert convert(raw_file("Wave 3\n\nx,y\n1,2\n\n\n3,4\n\nSee this\nand that\n"), "out.csv") == [
        "not in the output: 1 line above the header",
        "not in the output: 2 lines of notes under the table",
        "not in the output: 2 blank lines",
    ]


def test_likely_label_rows_are_blamed_for_the_doubts_that_they_cause():
    advice = "There seem to be labels, not respondents, in line 2. If so, give --label-rows 1."
    path = raw_file("x,y\nAge,Pay\n1,2\n")
    assert refusal(path, columns=["x"]).startswith(f"{advice} Otherwise: Column 'x'")
    assert refusal(path).startswith(f"{advice} Otherwise: 2 columns are in doubt.")
    assert "these flags" not in refusal(path)
