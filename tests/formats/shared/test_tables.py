import zipfile

import numpy as np
import openpyxl
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared.tables import delimited, open_table, pasted_table
from napari_mspix.formats.shared.tables.parsing import parse_plain
from tests.damage import ROUNDS, damaged

CLEAN = "name,m/z\ncafé,195.0877\nsodium,22.99\n"
MASSES = [("café", 195.0877), ("sodium", 22.99)]


def masses(table):
    rows = list(table.rows())
    header = next(row for row in rows if "m/z" in row.cells)
    column = header.cells.index("m/z")
    below = rows[rows.index(header) + 1 :]
    return [(row.cell(0), table.number(row.cell(column), row.line)) for row in below]


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content)
    with open_table(path, **options) as table:
        return masses(table)


def save_workbook(path, *rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("masses")
    for row in rows:
        sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_encodings_are_recognised(tmp_path, encoding):
    assert read(tmp_path / "a.csv", CLEAN.encode(encoding)) == MASSES


def test_a_code_page_is_guessed_with_a_warning_or_given(tmp_path):
    with pytest.warns(nm.MassImageWarning, match="Windows-1252"):
        assert read(tmp_path / "a.csv", CLEAN.encode("cp1252")) == MASSES
    russian = "name,m/z\nнатрий,23".encode("cp1251")
    assert read(tmp_path / "a.csv", russian, encoding="cp1251") == [("натрий", 23)]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Masses, positive, 2.5 kV\nby me, today\n\n" + CLEAN.replace(",", ";").replace(".", ","),
        '\n name , m/z ,,\n,,,\n "café" ,\u00a0195.0877 ,,\n\nsodium,22.99,,\n\x1a',
        'name,m/z\ncafé,"195,0877"\nsodium,"22,99"',
    ],
)
def test_dialects_give_the_same_table(tmp_path, text):
    assert read(tmp_path / "a.csv", text.encode()) == masses(pasted_table(text)) == MASSES


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("name,m/z\nPC 34:1; PE 37:1,760.585", ("PC 34:1; PE 37:1", "760.585")),
        ("name;formula\n1,2-diol;C2H6O2", ("1,2-diol", "C2H6O2")),
        ("1,2-diol\tC2H6O2", ("1,2-diol", "C2H6O2")),
        ("PC 34:1 760.585", ("PC 34:1 760.585",)),
        ("22,99  5\n38,96  7", ("38,96", "7")),
        ("m/z\n22,99\n39", ("39",)),
        ("m/z\n39\n22,99", ("22,99",)),
        ("m/z,ppm\n23,10", ("23", "10")),
        ("22,99", ("22,99",)),
        ("'=A1,'tis", ("=A1", "'tis")),
    ],
)
def test_delimiters_are_told_from_punctuation(text, last):
    assert list(pasted_table(text).rows())[-1].cells == last


def test_rows_keep_their_line_numbers():
    rows = pasted_table('sep=,\n\na,"two\nlines"\n,\nb,c').rows()
    assert [(row.line, row.cells) for row in rows] == [(3, ("a", "two\nlines")), (6, ("b", "c"))]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;1,234", 1.234),
        ("a;1.234", 1.234),
        ("a\t0,5\nb\t1,234", 1.234),
        ('a,0.5\nb,"1,234"', 1234),
        ("a;1.000,5\nb;1.234", 1234),
        ("a;1\u202f234,5", 1234.5),
        ("a;1'234.5", 1234.5),
        ("a;２２．５", 22.5),
        ("a;−1,5E+03", -1500),
    ],
)
def test_the_rest_of_the_table_settles_a_number(text, value):
    table = pasted_table(text)
    assert table.number(table.head[-1].cell(1), 1) == value


def test_a_limit_or_an_option_settles_a_number():
    assert pasted_table("a\t760,585").number("760,585", 1, limit=1e5) == 760.585
    assert pasted_table("a\t760,585", decimal=",").number("760,585", 1) == 760.585


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"name\tm/z\na\t1,234", "line 2: '1,234' could be 1.234 or 1234"),
        (b"name;m/z\na;22,99\nb;760.585", "line 3: '760.585' could be 760.585 or 760585"),
        (b"\n22,99\n38,96", "line 2: '22,99' could be one number or two"),
        (b"name,m/z\na,1.2.3", "line 2: '1.2.3' is not a number"),
        (b'name,m/z\n"a,1\nb,2\n', "line 2: a quotation mark is never closed"),
        (CLEAN.encode("utf-16")[:-1], "cut or damaged"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
    ],
)
def test_what_cannot_be_settled_names_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(nm.MassImageError, match=f"a.csv.*{message}"):
        read(tmp_path / "a.csv", content)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_numbers_stream_exactly_across_batches(monkeypatch, delimiter, mark):
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", 300)
    monkeypatch.setattr(delimited, "_HEAD_CHARACTERS", 300)
    truth = np.random.default_rng(0).normal(size=(40, 3))
    lines = [delimiter.join(map(repr, row)).replace(".", mark) for row in truth.tolist()]
    truth[20], lines[20] = (1, np.nan, 2), delimiter.join(["1", "NA", "2"])
    table = pasted_table(delimiter.join("abc") + "\n" + "\n\n".join(lines))
    numbers, values = map(np.concatenate, zip(*table.numbers(table.head[0]), strict=True))
    np.testing.assert_array_equal(values, truth)
    assert numbers.tolist() == list(range(2, 82, 2))


def test_a_workbook_gives_its_first_sheet_with_content(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", ["Title"], [], ["name", "m/z"], *MASSES)
    assert read(path) == read(path, sheet="masses") == MASSES
    with pytest.raises(nm.MassImageError, match="no sheet 'x', only Sheet, masses"):
        read(path, sheet="x")


def test_a_workbooks_own_numbers_are_never_ambiguous(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", ["name", "m/z"], ["a", "22,99"], ["b", 1.008])
    assert read(path) == [("a", 22.99), ("b", 1.008)]


def test_a_workbook_with_a_dtd_is_refused(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", ["m/z"])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/extra.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(nm.MassImageError, match="DTD"):
        read(path)


def test_a_damaged_workbook_reads_the_same_or_is_refused(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", ["name", "m/z"], *MASSES)
    original, outcomes = path.read_bytes(), []
    for seed in range(ROUNDS):
        try:
            outcomes.append(read(path, damaged(original, np.random.default_rng(seed))) == MASSES)
        except nm.MassImageError as error:
            outcomes.append(str(path) in str(error))
    assert all(outcomes)


def test_plain_numbers_are_parsed_to_the_last_bit():
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-6, 6, 3000)
    cells = [f"{value:.{random.integers(10)}f}" for value in values] + ["1.", ".5", "007"]
    lines = [";".join(row) for row in np.reshape(cells, (-1, 3))]
    assert parse_plain(lines, ";", 3).ravel().tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize(
    "line",
    ["1", "1,2,3", "1,", "1,-", "1,.", "1,2-3", "1,--2", "1,1.2.3", "1,1e3", "1,9007199254740993"],
)
def test_anything_else_is_left_to_the_careful_parsers(line):
    assert parse_plain(["100,200", line, "300,400"], ",", 2) is None
