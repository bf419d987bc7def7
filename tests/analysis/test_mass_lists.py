import warnings

import numpy as np
import openpyxl
import pytest

import napari_mspix as nm
from napari_mspix.analysis import parse_mass_list, read_mass_list
from tests.damage import ROUNDS, damaged

LIST = """\
Lipids of interest

Compound name,Formula,Adduct,m/z,Tolerance (ppm)
"PC 34:1, protonated",C42H82NO8P,[M+H]+,,5
=β-alanine,,,90.055,
sodium,Na+,,22.99,0.1 Da
"""
MEANING = [
    ("PC 34:1, protonated", "C42H82NO8P [M+H]+ = 760.5851 ± 5 ppm"),
    ("=β-alanine", "90.055"),
    ("sodium", "Na [M]+ = 22.9900 ± 0.1 Da"),
]


def meaning(targets):
    return [(target.name, str(target)) for target in targets]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_csv_gives_names_ions_and_tolerances(tmp_path, encoding):
    (tmp_path / "list.csv").write_text(LIST, encoding=encoding)
    assert meaning(read_mass_list(tmp_path / "list.csv")) == MEANING


def test_a_workbook_reads_like_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Name", "Exact mass", "± mDa"], ["Na", 22.9892, 5], [], ["K", "38.96"]):
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    expected = [("Na", "22.9892 ± 0.005 Da"), ("K", "38.96")]
    assert meaning(read_mass_list(tmp_path / "list.xlsx")) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("760.585\n23", [("", "760.585"), ("", "23")]),
        ("760,585\n22,99", [("", "760.585"), ("", "22.99")]),
        ("Stoff;Masse\nPC;760,585", [("PC", "760.585")]),
        ("PC\t760.585\t10 ppm", [("PC", "760.585 ± 10 ppm")]),
        ("22.99,sodium", [("sodium", "22.99")]),
        ("PC\tC42H82NO8P\t[M+H]+", [("PC", "C42H82NO8P [M+H]+ = 760.5851")]),
        ("Na+\n# a note\n22.5-23.5", [("", "Na [M]+ = 22.9892"), ("", "22.5 to 23.5")]),
        ("760.585 ± 10 ppm\n23 ± 0.1", [("", "760.585 ± 10 ppm"), ("", "23 ± 0.1 Da")]),
        ("ion,min m/z,max m/z\nNa,22.5,23.5", [("Na", "22.5 to 23.5")]),
        ("m/z,width (Da),intensity\n23,1,999", [("", "23 ± 0.5 Da")]),
        ("mz,tol\n23,0.2\n39,NA", [("", "23 ± 0.2 Da"), ("", "39")]),
        ("formula,mass,adduct\nH2O,18.0106,M+H", [("", "H2O [M+H]+ = 19.0178")]),
        ("Masses\nPeak,Name,Mass\n1,Na,23\nTotal,,23", [("Na", "23")]),
        ("formula,m/z\nH2O,19.018", [("", "19.018")]),
    ],
)
def test_pasted_cells_are_understood(text, expected):
    assert meaning(parse_mass_list(text)) == expected


def test_a_default_adduct_serves_formulas_without_one():
    targets = parse_mass_list("formula\nH2O\nCl-", adduct="M+H")
    assert [target.adduct for target in targets] == ["[M+H]+", "[M]-"]


def test_guesses_and_omissions_are_reported():
    with pytest.warns(nm.MassImageWarning, match=r"taken as ppm \(2\)"):
        assert [t.ppm for t in parse_mass_list("mz,tolerance\n23,10\n39,20")] == [10, 20]
    with pytest.warns(nm.MassImageWarning, match="1, the first on line 2"):
        assert len(parse_mass_list("name,mz\nunknown,\nK,39")) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists no m/z"),
        ("name,mz\nNa,23\nK,3g.1", "line 3"),
        ("name,formula\nodd,Xx2", "line 2.*not a chemical formula"),
        ("name,mz\nNa,-23", "above zero"),
        ("mz,tolerance\n23,wide", "line 2.*not a tolerance"),
        ("1\tNa\t22.99", "several numbers"),
        ("name,mass,adduct\nwater,18.01,M+H", "may be neutral"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_by_line(text, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        parse_mass_list(text)


def test_a_damaged_list_is_read_or_refused_by_name(tmp_path):
    path, messages = tmp_path / "list.csv", []
    for seed in range(ROUNDS):
        path.write_bytes(damaged(LIST.encode(), np.random.default_rng(seed)))
        try:
            with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
                read_mass_list(path)
        except nm.MassImageError as error:
            messages.append(str(error))
    assert messages
    assert all(str(path) in message for message in messages)


@pytest.mark.parametrize(
    "text", ["m/z,min,max\n760.585,12,90210", "m/z,start,end\n760.585,4.2,4.6"]
)
def test_intensities_or_retention_times_are_not_taken_for_a_range(text):
    with pytest.raises(nm.MassImageError, match=r"line 2: .* is no range of m/z round 760\.585"):
        parse_mass_list(text)
    assert meaning(parse_mass_list("m/z,min,max\n760.585,760.5,760.7")) == [("", "760.5 to 760.7")]


@pytest.mark.parametrize(("heading", "cell"), [("Charge", "-1"), ("z", "2"), ("Polarity", "neg")])
def test_a_formula_is_not_given_a_charge_that_its_row_contradicts(heading, cell):
    with pytest.raises(nm.MassImageError, match=r"line 2: the charge .* add a column of adducts"):
        parse_mass_list(f"formula,{heading}\nC6H12O6,{cell}")


def test_a_charge_that_agrees_or_is_the_molecules_own_changes_nothing():
    text = "formula,charge\nC6H12O6,0\nC6H12O6,1\nC6H12O6,negative\nNa+,1+"
    masses = [round(target.mz) for target in parse_mass_list(text, adduct="[M-H]-")]
    assert masses == [179, 179, 179, 23]
