"""A text file as people save it gives the same table as a clean one, or an exact message."""

import codecs
import csv

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fabjax.files.spellings import READ_AS_MISSING, READING_NOTES


def as_csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def with_thousands(table, thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})

    def spell(number):
        return "" if pd.isna(number) else f"{number:,}".translate(marks)

    spelled = {name: table[name].map(spell) for name in ("income", "ses", "math")}
    return as_csv(table.assign(**spelled), sep=sep)


def each_line(text, template):
    return "".join(template.format(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": as_csv,
    "byte-order mark": lambda t: as_csv(t).encode("utf-8-sig"),
    "two byte-order marks": lambda t: codecs.BOM_UTF8 + as_csv(t).encode("utf-8-sig"),
    "UTF-16": lambda t: as_csv(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16, big-endian": lambda t: codecs.BOM_UTF16_BE + as_csv(t).encode("utf-16-be"),
    "UTF-16 with no mark": lambda t: as_csv(t).encode("utf-16-le"),
    "UTF-32": lambda t: as_csv(t).encode("utf-32"),
    "Windows-1252": lambda t: as_csv(t).encode("cp1252"),
    "semicolons": lambda t: as_csv(t, sep=";"),
    "semicolons and decimal commas": lambda t: as_csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: as_csv(t, decimal=","),
    "tabs": lambda t: as_csv(t, sep="\t"),
    "tabs and decimal commas": lambda t: as_csv(t, sep="\t", decimal=","),
    "bars": lambda t: as_csv(t, sep="|"),
    "Excel's sep= line": lambda t: "sep=;\n" + as_csv(t, sep=";"),
    "CRLF": lambda t: as_csv(t, lineterminator="\r\n"),
    "CR": lambda t: as_csv(t, lineterminator="\r"),
    "CRCRLF": lambda t: as_csv(t).replace("\n", "\r\r\n"),
    "no last line end": lambda t: as_csv(t).rstrip(),
    "Ctrl-Z": lambda t: as_csv(t) + "\x1a",
    "all quoted": lambda t: as_csv(t, quoting=csv.QUOTE_ALL),
    "title": lambda t: "Maths scores\n" + as_csv(t),
    "title with commas": lambda t: "Scores, by school, 1982\n\n" + as_csv(t),
    "padded title": lambda t: "Scores,,,,\nWave 2,,,,\n,,,,\n" + as_csv(t),
    "comments": lambda t: "# a, b, c, d, e, f, g\n# made in R\n" + as_csv(t),
    "footer": lambda t: as_csv(t) + "\nSource: the school survey\n",
    "row of totals": lambda t: as_csv(t) + "Total,,1304047,-0.875,1075.676\n",
    "blank lines": lambda t: "\n" + as_csv(t).replace("\n", "\n\n"),
    "empty rows": lambda t: as_csv(t).replace("\nSt Mary,F", "\n,,,,\nSt Mary,F") + ",,,,\n",
    "empty columns": lambda t: each_line(as_csv(t), ",{},,"),
    "separator ending each row": lambda t: as_csv(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces": lambda t: each_line(as_csv(t).replace(",", " , "), " {} "),
    "no-break spaces": lambda t: as_csv(t).replace(",", "\u00a0,"),
    "spaces before quotes": lambda t: as_csv(t, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "thousands commas": lambda t: with_thousands(t, ",", ".", ","),
    "thousands points": lambda t: with_thousands(t, ".", ",", ";"),
    "thousands spaces": lambda t: with_thousands(t, "\u202f", ",", ";"),
    "thousands apostrophes": lambda t: with_thousands(t, "'", ".", ";"),
    "typographic minus": lambda t: as_csv(t).replace("-", "\u2212"),
    "R's write.csv": lambda t: as_csv(
        t.set_axis(list("123456")), index=True, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC
    ),
    "R's write.table": lambda t: as_csv(
        t.set_axis(list("123456")), sep=" ", index=True, index_label=False, na_rep="NA"
    ),
    "pandas' index": lambda t: as_csv(t, index=True),
}


@pytest.mark.parametrize("labels", [(), ["school"]], ids=["plain", "labels"])
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_table(form, labels, clean, read):
    assert_frame_equal(read(FORMS[form](clean), labels=labels), clean, check_exact=True)


@pytest.mark.parametrize(
    "word", ["NA", "N/A", "n/a", "NaN", "nan", "NULL", "None", ".", "-", "?", "#N/A", " ", "\\N"]
)
def test_usual_spellings_of_a_missing_number(word, clean, read):
    assert_frame_equal(read(as_csv(clean, na_rep=word)), clean, check_exact=True)


@pytest.mark.parametrize(
    ("written", "na"), [("-9", [-9]), ("-9.0", ["-9"]), ("-9", -9), ("refused", "refused")]
)
def test_na_adds_codes(written, na, clean, read):
    assert_frame_equal(read(as_csv(clean, na_rep=written), na=na), clean, check_exact=True)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "The header is on line 2, and the text above it was skipped."),
        ("row of totals", "The lines below the table were skipped, from 'Total' on."),
        ("UTF-16", "The file is not UTF-8, and was read as UTF-16."),
        ("UTF-16 with no mark", "The file is not UTF-8, and was read as UTF-16-LE."),
        (
            "Windows-1252",
            "The file is not UTF-8, and was read as Windows-1252. If accents look wrong, "
            "name the encoding with --encoding.",
        ),
    ],
)
def test_what_was_assumed_is_noted(form, note, clean, read):
    assert read(FORMS[form](clean)).attrs[READING_NOTES] == [note]


@pytest.mark.parametrize("label", ["Århus", "£5", "°C", "é"])
def test_a_western_table_with_few_words_is_not_taken_for_another_script(label, read):
    assert set(read(("g,y\n" + f"{label},1.5\n" * 40).encode("cp1252"))["g"]) == {label}


def test_a_clean_file_has_no_notes(clean, read):
    assert read(as_csv(clean)).attrs == {}


@pytest.mark.parametrize(
    ("contents", "message", "option", "settled"),
    [
        (
            'g,y\na,"1,234"\nb,"5,678"\n',
            "In column 'y', row 1, '1,234' could be a decimal or a number of thousands. "
            "Settle it with --decimal ',' or --thousands ','.",
            {"thousands": ","},
            {"g": ["a", "b"], "y": [1234, 5678]},
        ),
        (
            "g;y\na;7\nb;5.678\n",
            "In column 'y', row 2, '5.678' could be a decimal or a number of thousands. "
            "Settle it with --decimal '.' or --thousands '.'.",
            {"decimal": "."},
            {"g": ["a", "b"], "y": [7.0, 5.678]},
        ),
        (
            "g;h|y\na;b|c\nd;e|f\n",
            "The columns could be separated by ';' or by '|'. Choose with --sep.",
            {"sep": "|"},
            {"g;h": ["a;b", "d;e"], "y": ["c", "f"]},
        ),
        (
            "g,y\nШлюз,1\n".encode("cp1251"),
            "The file is not UTF-8, and line 2 does not look like Western European text. "
            "Name the encoding with --encoding, such as cp1251 or shift_jis.",
            {"encoding": "cp1251"},
            {"g": ["Шлюз"], "y": [1]},
        ),
        (
            "g,2020\na,1\nb,2\n",
            "Line 1 looks like data, not column names. Add a header, "
            "or give its line with --header-row.",
            {"header_row": 1},
            {"g": ["a", "b"], "2020": [1, 2]},
        ),
    ],
    ids=["thousands", "decimal", "sep", "encoding", "header-row"],
)
def test_ambiguity_names_the_flag_that_settles_it(
    contents, message, option, settled, read, refusal
):
    assert refusal(contents) == message
    assert_frame_equal(read(contents, **option), pd.DataFrame(settled))


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        ("", {}, "The file is empty."),
        ("g,y\n", {}, "The file has no rows below its header, on line 1."),
        ("g,y\na,1\n", {"header_row": 9}, "The file is empty from --header-row 9 on."),
        ('[{"g": 1}]', {}, "The file holds JSON or markup, not a table. Save it as CSV."),
        ('g,y\na,1\n"b,2\nc,3\n', {}, 'The quotation mark (") on line 3 is never closed.'),
        (
            "g,y\na,1\nb,c,2\nd,3\ne,4\n",
            {},
            "Line 3 has 3 fields, but the header on line 1 has 2. Put quotes around a value that "
            "holds ',', or set --sep or --header-row.",
        ),
        (
            b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
            {},
            "The file is not a text table, nor Stata, Excel, Parquet or SPSS: it holds zero "
            "bytes. If it is text, name its encoding with --encoding.",
        ),
        (
            b"g,y\n\xe9,1\n",
            {"encoding": "utf-8"},
            "Line 2 is not valid utf-8. Name the file's encoding with --encoding.",
        ),
        ("g,y\na,1\n", {"encoding": "utf9"}, "Unknown --encoding 'utf9'. Try utf-8 or cp1252."),
        ("g,y\na,1\n", {"sep": "::"}, "--sep must be one character, 'tab' or 'space', not '::'."),
        ("g,y\na,1\n", {"decimal": ";"}, "--decimal must be '.' or ',', not ';'."),
        (
            "g,y\na,1\n",
            {"decimal": ",", "thousands": ","},
            "--decimal and --thousands cannot both be ','.",
        ),
        ("g,y\na,1\n", {"sheet": 1}, "--sheet is for Excel workbooks, and the file is not one."),
        ("town,y\na,1\n", {"labels": ["twon"]}, "Unknown column 'twon'. Did you mean 'town'?"),
        (
            "a," * 50_000 + "b\n1\n",
            {"sep": ","},
            "The file has more than the limit of 50,000 columns.",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals(contents, options, message, refusal):
    assert refusal(contents, **options) == message


@pytest.mark.parametrize(
    "labels",
    [["007", "7", "07"], ["NA", "EU", "null"], ["1.1", "1.10", "1e3"], ["+1", "1", "2"]],
    ids=["zeros", "NA", "decimals", "signs"],
)
def test_labels_stay_as_typed(labels, read):
    text = "g,y\n" + "".join(f"{label},1.5\n" for label in labels)
    assert read(text, labels=["g"])["g"].tolist() == labels


@pytest.mark.parametrize("quote", ["", '"'])
def test_padded_numbers_stay_text_unasked(quote, read):
    text = "g,y\n" + "7,1\n" * 300 + f"{quote}007{quote},2\n"
    table = read(text)
    assert table["g"].tolist() == ["7"] * 300 + ["007"]
    assert table["y"].tolist() == [1] * 300 + [2]


def test_long_identifiers_are_not_rounded(read):
    table = read("g,y\n9007199254740993,1\n,2\n9007199254740992,3\n")
    assert table["g"].dropna().tolist() == ["9007199254740993", "9007199254740992"]


def test_a_word_taken_for_missing_is_recorded(read):
    assert read("g,y\nNA,1\nEU,2\nUS,3\n").attrs[READ_AS_MISSING] == {"g": ["NA"]}


def test_none_is_a_level_among_words(read):
    assert read("dose,y\nNone,1\nlow,2\nhigh,3\n")["dose"].tolist() == ["None", "low", "high"]


def test_truth_values(read):
    table = read("a,b\nTRUE,true\nFALSE,\nTRUE,false\n")
    assert table["a"].tolist() == [True, False, True]
    assert table["b"].tolist() == [True, pd.NA, False]


def test_a_short_row_is_noted(read):
    table = read("g,x,y\na,1,2\nb,3\nc,4,5\nd,6,7\n")
    np.testing.assert_array_equal(table["y"], [2, np.nan, 5, 7])
    assert table.attrs[READING_NOTES] == [
        "Line 3 has fewer fields than the header. The last columns were taken as missing there."
    ]


def test_named_rows_are_kept_as_a_column(read):
    table = read('"","y"\n"Fiat",1.5\n"Volvo",2.5\n')
    assert table.to_dict("list") == {"column_1": ["Fiat", "Volvo"], "y": [1.5, 2.5]}
