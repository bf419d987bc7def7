import numpy as np
import openpyxl
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.annotation import databases
from napari_mspix.analysis.annotation.databases import as_database

#: A name, its formula and charge at pH 7.3, and the neutral formula.
CHARGED = [
    ("PI(38:4)", "C47H82O13P", -1, "C47H83O13P"),
    ("PA(34:1)", "C37H69O8P", -2, "C37H71O8P"),
    ("PC(34:1)", "C42H82NO8P", 0, "C42H82NO8P"),
    ("palmitoylcarnitine", "C23H45NO4", "", "C23H45NO4"),
    ("carnitine", "C7H16NO3", 1, "C7H15NO3"),
    ("sphingosine", "C18H38NO2", "1.0", "C18H37NO2"),
    ("choline", "C5H14NO", "1+", "C5H13NO"),
]


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "a.tsv").write_text(text, "utf-8")
        return tmp_path / "a.tsv"

    return write


def charged_table(formula="Formula (pH7.3)", charge="Charge (pH7.3)"):
    heading = f"Lipid ID\tName\t{formula}\t{charge}\tMass (pH7.3)\tExact m/z of [M+H]+\n"
    return heading + "".join(f"SLM:1\t{n}\t{f}\t{z}\t\t\n" for n, f, z, _ in CHARGED)


@pytest.mark.parametrize(
    "headings", [(), ("Formula", "Charge"), ("Formula", "charge_ph7_3"), ("mf", "Ion charge")]
)
def test_formulas_with_charges_of_their_own_are_neutralised(written, headings):
    found = as_database(written(charged_table(*headings)))
    assert found == {neutral: (name,) for name, *_, neutral in CHARGED}


def test_the_charge_of_an_adduct_leaves_its_neutral_formula_alone(written):
    path = written("formula,adduct,charge\nC47H83O13P,M-H,-1\nC37H71O8P,M-2H,-2\nC6H12O6,M+H,1")
    assert list(as_database(path)) == ["C47H83O13P", "C37H71O8P", "C6H12O6"]


def test_a_written_charge_counts_too_unless_it_is_a_radicals_or_an_adduct_keeps_it(written):
    ions = ["C47H82O13P-", "[C37H69O8P]2-", "[13C]2H3O2-", "C5H14NO+", "C10H8+"]
    assert list(as_database(ions)) == ["C47H83O13P", "C37H71O8P", "[13C]2H4O2", "C5H13NO", "C10H8"]
    assert list(as_database(ions[3:], [1])) == ["C5H14NO", "C10H8"]
    with pytest.warns(nm.MassImageWarning, match="2, the first being 'Na'"):
        assert as_database(written("formula,net charge\nNa,1\nCH4,some\nH2O,NA")) == {"H2O": ()}


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
@pytest.mark.parametrize(
    ("ion", "adduct", "name"),
    [
        ("C47H82O13P-", "[M-H]-", "PI(38:4)"),
        ("C42H83NO8P+", "[M+H]+", "PC(34:1)"),
        ("C5H14NO+", "[M+H]+", "choline"),
        ("C5H14NO+", "[M]+", "choline"),
    ],
)
def test_a_charged_entry_gets_its_hit(written, ion, adduct, name):
    pattern, plane = analysis.isotope_pattern(ion), np.zeros((20, 20))
    plane[4:15, 5:16] = np.random.default_rng(0).uniform(500, 1000, (11, 11))
    image = nm.MassImage.from_array(plane[..., None] * pattern.intensity, pattern.mz)
    best = analysis.annotate(image, written(charged_table()), [adduct], ppm=10).iloc[0]
    assert (best["names"], best["mz"]) == (name, pytest.approx(pattern.mz[0], rel=1e-6))


@pytest.mark.parametrize(
    ("heading", "cell", "names"),
    [
        ("moleculeNames", "1,2-diol, 1,3-diol, PC(O-1:0)", ("1,2-diol", "1,3-diol", "PC(O-1:0)")),
        ("name", "acetic acid, ethyl ester", ("acetic acid, ethyl ester",)),
        ("name", "NA", ("NA",)),
    ],
)
def test_only_a_column_of_several_names_is_split(written, heading, cell, names):
    assert as_database(written(f'formula,{heading}\nC3H8O2,"{cell}"')) == {"C3H8O2": names}


def test_a_workbook_is_searched_for_its_formulas(tmp_path):
    book = openpyxl.Workbook()
    for row in (["About"], ["Formula", "as listed by the supplier"], ["Name", "a trivial one"]):
        book.active.append(row)
    sheet = book.create_sheet("Sugars")
    for row in (["name", "formula"], ["glucose", "C6H12O6"]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert as_database(tmp_path / "a.xlsx") == {"C6H12O6": ("glucose",)}
    book.create_sheet("Lipids").append(["PC 34:1"])
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(nm.MassImageWarning, match="only its sheet 'Sugars' .* 'Lipids'"):
        assert list(as_database(tmp_path / "a.xlsx")) == ["C6H12O6"]


@pytest.mark.parametrize("first", ["c6h12o6", "PC 34;1", "glucose"])
def test_an_unreadable_first_row_is_warned_of_but_a_heading_is_not(written, first):
    with pytest.warns(nm.MassImageWarning, match="left out .1, the first being"):
        assert list(as_database(written(f"{first}\nC5H5N5\nC2H6O"))) == ["C5H5N5", "C2H6O"]
    assert list(as_database(written("# mine\nLipid name\nPC 34:1"))) == ["C42H82NO8P"]


def test_too_many_formulas_are_not_called_damage(monkeypatch):
    monkeypatch.setattr(databases, "_MAX_FORMULAS", 1)
    with pytest.raises(nm.MassImageError, match="^formulas: .* over 1 different formulas; give"):
        as_database(["CH4", "H2O"])
