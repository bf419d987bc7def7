import csv
import gzip
import re

import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.chemistry.formulas import neutral_mass
from napari_mspix.chemistry.lipids import lipid_database, lipid_formula


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (
            ["PC 34:1", "pc34:1", "PC(16:0/18:1(9Z))", "PC 16:0_18:1", "PE 37:1", "POPC"],
            "C42H82NO8P",
        ),
        (["LPC 16:0", "LysoPC(16:0)", "PC 16:0/0:0"], "C24H50NO7P"),
        (["PE P-18:0/20:4", "PE O-38:5", "PE 38:4p", "PE 38:5e"], "C43H78NO7P"),
        (["SM 34:1", "SM d18:1/16:0", "SM 34:1;O2", "SM 34:1;2", "SM 18:1;O2/16:0"], "C39H79N2O6P"),
        (["HexCer 42:1;O3", "GalCer d18:1/24:0;O", "HexCer t42:1"], "C48H93NO9"),
        (["DG 34:1", "DG 16:0/18:1/0:0"], "C37H70O5"),
        (["TG 52:2", "TAG 16:0_36:2"], "C55H102O6"),
        (["FA 20:4;O"], "C20H32O3"),
        (["CL 72:8"], "C81H142O17P2"),
        (["CE 18:1"], "C45H78O2"),
        (["CAR 16:0"], "C23H45NO4"),
    ],
)
def test_a_shorthand_name_gives_its_formula(names, formula):
    assert [lipid_formula(name) for name in names] == [formula] * len(names)


@pytest.mark.parametrize(
    "text",
    [
        "PC 4:9",
        "SM O-34:1",
        "PC d34:1",
        "LPC 16:0/18:1",
        "PC 34:1(2OH)",
        "PC 34:1 big",
        "FA 20:4(OH)",
        "SM 16:0",
        "PIP 38:4",
        "PC 16:0-18:1",
    ],
)
def test_a_name_that_cannot_be_followed_is_refused(text):
    with pytest.raises(nm.MassImageError, match=f"^{re.escape(repr(text))} (is no|may name)"):
        analysis.parse_mz(text)


def test_a_lipid_is_typed_like_a_formula():
    assert analysis.parse_mz("PC 34:1").mz == pytest.approx(760.5851, abs=1e-4)
    found = analysis.parse_mz("PC 34:1 [M+K]+ ± 3 ppm")
    assert (found.label, round(found.mz, 4), found.ppm) == ("PC 34:1 [M+K]+", 798.541, 3)
    image = nm.MassImage.from_array(
        [[[1, 2]]], [885.5499, 887.5644], metadata={"polarity": "negative"}
    )
    table = analysis.roi_table(image, None, ["PI 38:4 ± 5 ppm"])
    assert table[["name", "sum"]].to_numpy().tolist() == [["PI 38:4 [M-H]-", 1]]


def test_a_mass_list_may_be_names_alone_but_an_mz_goes_first():
    found = analysis.parse_mass_list("Lipid\tAdduct\nPC 34:1\t[M+Na]+\nPC 32:0 [M+K]+\t")
    assert [round(target.mz, 3) for target in found] == [782.567, 772.525]
    (found,) = analysis.parse_mass_list("PC 34:1\t[M+H]+\t798.5")
    assert (found.name, found.mz) == ("PC 34:1", 798.5)
    assert analysis.parse_mass_list("name,polarity\nPI 38:4,negative")[0].adduct == "[M-H]-"
    with pytest.warns(nm.MassImageWarning, match=r"taken as \[M\+H\]\+"):
        assert analysis.parse_mass_list("SM 34:1;O2\nCer 34:1;O3")[1].label == "Cer 34:1;O3 [M+H]+"


def test_isomers_share_a_formula_and_even_chains_come_first():
    assert lipid_database()["C43H78NO8P"] == ("PE 38:4", "PC 35:4")


def test_masses_agree_with_swisslipids(shared_data):
    with gzip.open(shared_data / "study" / "swisslipids_species.tsv.gz", "rt") as file:
        rows = [
            row for row in csv.DictReader(file, delimiter="\t") if row["neutral_mass"][:1].isdigit()
        ]
    known = {row["abbreviation"]: float(row["neutral_mass"]) for row in rows}
    formulas = {name: formula for name in known if (formula := lipid_formula(name))}
    assert len(formulas) > 6500
    assert len(set(formulas.values()) & set(lipid_database())) > 2500
    masses = {formula: neutral_mass(formula) for formula in set(formulas.values())}
    assert {name: masses[formula] for name, formula in formulas.items()} == pytest.approx(
        {name: known[name] for name in formulas}, abs=2e-4
    )
