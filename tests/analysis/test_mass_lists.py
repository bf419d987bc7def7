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
    with pytest.warns(nm.MassImageWarning, match="taken for m/z"):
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


PC, PROTONATED, SODIATED = "C42H82NO8P", 760.5851, 782.5670


def windows(targets):
    return [(t.name, round(t.mz, 4), t.ppm, t.da and round(t.da, 6)) for t in targets]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (  # a search of LIPID MAPS, whose formulas may include the adduct's atoms
            "Input Mass\tMatched Mass\tDelta\tName\tFormula\tIon\n"
            "782.56\t782.5670\t.007\tPC\tC42H82NO8PNa\t[M+Na]+",
            [("PC", SODIATED, None, None)],
        ),
        (
            "RT [min],Δm/z [mDa],m/z meas.,M meas.,Ions,Name,Δm/z [ppm]\n"
            '5,0.2,760.5853,759.578,"[M+H]+, [M+K]+",PC,0.3',
            [("PC", 760.5853, None, None)],
        ),
        (
            "query_mass,compound_name,formula,monoisotopic_mass,adduct,adduct_type,adduct_m/z,"
            f"delta(ppm)\n760.58,PC,{PC},759.5778,M+H,+,760.5851,7",
            [("PC", PROTONATED, None, None)],
        ),
        ("m/z;Interval Width (+/- Da);Color;Name\n260.1;0.4;#ff0000;", [("", 260.1, None, 0.4)]),
        ("m/z,Interval width (± ppm)\n260.1,4", [("", 260.1, 4, None)]),
        ("m/z,half width (mDa),RT window\n260.1,4,0.5", [("", 260.1, None, 0.004)]),
        ("Name;m/z;Toleranz\na;260,1;0,01", [("a", 260.1, None, 0.01)]),
        ("RT,m/z,name\n#DIV/0!,23,Na\n# a comment,5", [("Na", 23, None, None)]),
        ("Isotope,m/z\nFe56,55.93", [("Fe56", 55.93, None, None)]),
        (f"Title,formula,adduct,isotope\nPC,{PC},M+H,M+0", [("PC", PROTONATED, None, None)]),
        ("m/z,width\n260.1,± 0.4", [("", 260.1, None, 0.4)]),
        ("m/z,ppm,Da\n100,5,\n200,,0.1", [("", 100, 5, None), ("", 200, None, 0.1)]),
        ("m/z,mass error (ppm),ppm error\n260.1,3,3", [("", 260.1, None, None)]),
        ("obs m/z,calc m/z,ppm\n260.1003,260.1,1.2", [("", 260.1003, None, None)]),
        (f"Name,Formula,m/z [M+H]+\nPC,{PC},760.5851", [("PC", PROTONATED, None, None)]),
        (f"Name,Formula,[M+Na]+\nPC,{PC},", [("PC", SODIATED, None, None)]),
        (f"Name,Formula,MH+\nPC,{PC},760.5851", [("PC", PROTONATED, None, None)]),
        (f"Name,Formula (M+Na)\nPC,{PC}", [("PC", SODIATED, None, None)]),
        (f"Name,Formula\nPC [M+Na]+,{PC}", [("PC [M+Na]+", SODIATED, None, None)]),
        (f"Formula,Ion\n{PC},[M+Na]+", [("", SODIATED, None, None)]),
        (f"Name,Formula,Form\nPC,{PC},M+Na", [("PC", SODIATED, None, None)]),
        (f"Name,Summenformel,Signal\nPC,{PC},782.567", [("PC", SODIATED, None, None)]),
        (f"Name,Formula,Mass\nPC,{PC},782.567", [("PC", SODIATED, None, None)]),
        (f"Formula,Mass,Adduct\n{PC},760.09,M+Na", [("", SODIATED, None, None)]),
        ("Name,Neutral mass,Adduct\nPC,759.57781,M+Na", [("PC", SODIATED, None, None)]),
        ("Neutral mass,Adduct\n1000,[2M-2H]2-", [("", 998.9927, None, None)]),
        (
            "Name,[M+H]+,[M+Na]+\nPC,760.5851,782.567\nSM,703.5748,",
            [
                ("PC [M+H]+", PROTONATED, None, None),
                ("PC [M+Na]+", SODIATED, None, None),
                ("SM [M+H]+", 703.5748, None, None),
            ],
        ),
        (
            f"PC\t{PC}\t[M+H]+\nPC\t{PC}\t[M+Na]+",
            [("PC", m, None, None) for m in (760.5851, 782.567)],
        ),
    ],
)
def test_lists_of_other_programs_give_the_ion_and_width_that_they_mean(text, expected):
    assert windows(parse_mass_list(text)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"formula,adduct\n{PC},M+H\nH2O,", "line 3: H2O has neither an adduct"),
        (f"formula,m/z\n{PC},760.585\nH2O,", "line 3: H2O has neither an adduct"),
        (f"formula,mass\n{PC},800", "not that of"),
        (f"formula,adduct,neutralLoss\n{PC},M+H,-H2O", "'neutralLoss' may change the ion"),
        (f"formula,adduct,z\n{PC},M+H,2", "does not suit"),
        ("name,neutral mass\nPC,759.578", "needs an adduct"),
        ("name,mass,z\npeptide,1500.7,2", "may be neutral"),
        ("m/z (pos),m/z (neg)\n760.585,758.571", "different m/z values"),
        ("m/z,search window\n760.585,0.1", "'search window' may give the ions' widths"),
        ("m/z,± ppm,± Da\n760.585,5,0.1", "different widths"),
        (f"name,formula,adduct,Isotope\nPC,{PC},M+H,M+6", "'Isotope' may change the ion"),
        (f"name,formula,adduct,isotopeLabel\nPC,{PC},M+H,C13-label-6", "may change the ion"),
        (f"name,formula,adduct,Label\nPC,{PC},M+H,13C6", "'Label' may change the ion"),
        (f"formula,adduct,Derivatization\n{PC},M+H,FMP-10", "may change the ion"),
        ("name,MW,adduct\nglucose,180.16,[M+H]+", "may be neutral"),
        ("name,m/z,Tolerance (%)\na,760.585,0.1", "may give the ions' widths"),
        ("name,Mass (kDa)\nubiquitin,8.565", "in kDa"),
    ],
)
def test_nothing_is_guessed_beside_a_column_that_may_say_otherwise(text, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        parse_mass_list(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [("m/z,FWHM\n23,0.1", "'FWHM' was not used"), ("m/z,precursor m/z\n23,99", "first was taken")],
)
def test_a_column_that_is_passed_over_is_named(text, warning):
    with pytest.warns(nm.MassImageWarning, match=warning):
        assert windows(parse_mass_list(text)) == [("", 23, None, None)]


def test_what_may_be_a_neutral_molecule_is_pointed_out():
    with pytest.warns(nm.MassImageWarning, match="masses were taken for m/z"):
        parse_mass_list("Name,Monoisotopic mass\nglucose,180.0634")
    with pytest.raises(nm.MassImageError, match="may be neutral"):
        parse_mass_list("Name,Exact mass\nglucose,180.0634", adduct="[M+H]+")
    with pytest.warns(nm.MassImageWarning, match=r"taken as \[M\]\+"):
        parse_mass_list(f"NAME,EXACT_MASS,FORMULA\nPC,759.5778,{PC}")
    with pytest.warns(nm.MassImageWarning, match=r"taken as \[M\]\+"):
        parse_mass_list(f"name,formula\nPC 34:1,{PC}")


def test_mzmines_ranges_and_names_are_read():
    text = "mz_range:min,mz_range:max,mz,compound_db_identity:compound_name\n760.5,760.7,760.58,PC"
    assert [(t.name, t.span) for t in parse_mass_list(text)] == [("PC", nm.Window(760.5, 760.7))]


def test_the_user_can_say_what_a_column_holds():
    text = "id,found,search window,m/z\nNa,23,0.2,99"
    told = {"found": "m/z", 2: "full width, Da", "m/z": None}
    assert windows(parse_mass_list(text, columns=told)) == [("Na", 23, None, 0.1)]
    assert windows(parse_mass_list("1\tNa\t23", columns={0: None})) == [("Na", 23, None, None)]
    for wrong, cause in (({"lost": "m/z"}, "no column 'lost'"), ({0: "colour"}, "choose from")):
        with pytest.raises(nm.MassImageError, match=cause):
            parse_mass_list(text, columns=wrong)


def test_fleximagings_filters_are_ranges(tmp_path):
    (tmp_path / "a.mir").write_text(
        '<ImagingResults><Result Type="PkFilter" Name="K &amp; Na" MinMass="38.9" MaxMass="39.1"/>'
        '<Result Type="Class" Name="tumour"/></ImagingResults>'
    )
    with pytest.warns(nm.MassImageWarning, match="left out"):
        assert meaning(read_mass_list(tmp_path / "a.mir")) == [("K & Na", "38.9 to 39.1")]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    for note in (["The m/z values are on the next sheet"], ["Measured in", 2024], ["By", "KB"]):
        book.active.append(note)
    sheet = book.create_sheet("ions")
    for row in (["name", "m/z"], ["Na", 22.99]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert meaning(read_mass_list(tmp_path / "a.xlsx")) == [("Na", "22.99")]


def test_a_legacy_code_page_can_be_named(tmp_path):
    (tmp_path / "a.csv").write_text("name;m/z\nнатрий;22,99", "cp1251")
    assert meaning(read_mass_list(tmp_path / "a.csv", encoding="cp1251")) == [("натрий", "22.99")]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("lipid_maps.tsv", [(760.5851, None), (782.567, None), (885.5499, None)]),
        ("metaboscape.csv", [(760.58531, None), (782.56741, None)]),
        ("scils.csv", [(260.186, 0.4), (760.585, 0.0076)]),
        ("adduct_in_heading.csv", [(760.5851, None)]),
        ("fleximaging.mir", [(760.585, 0.1)]),
    ],
)
def test_the_samples_of_other_programs_lists(shared_data, name, expected):
    targets = read_mass_list(shared_data / "faults/mass-lists" / name)
    found = [(t.mz, t.window().half_width if t.has_tolerance else None) for t in targets]
    assert found == [pytest.approx(pair, abs=1e-9) for pair in expected]


@pytest.mark.parametrize(
    "text",
    [
        "Tube Number,Metal Tag,Target,full\n625,Sm147,Laminin,0\n7,Er170,CD3,1\n,Ar80,,1",
        "channel,name,keep,ilastik,deepcell\nSm147,Laminin,1,,\nEr170,CD3,0,1,2\nArAr80,,1,,",
        "Panel 2\nClone;Metal;Antibody\nx;147Sm;Laminin\nD3;Er170Di;CD3\n;Ar(80);",
    ],
)
def test_a_panel_of_metal_tags_finds_whole_and_exact_masses(text):
    panel = parse_mass_list(text)
    assert [(t.name, t.mz) for t in panel[:2]] == [("Laminin", 147), ("CD3", 170)]
    assert ("Ar" in panel[2].name, panel[2].mz) == (True, 80)
    cube = np.arange(24.0).reshape(4, 2, 3)
    for masses in ([80, 147, 148, 170], [79.925, 146.915, 147.915, 169.935]):
        image = nm.MassImage.from_array(cube, masses, channel_axis=0)
        np.testing.assert_array_equal(image.ion_images(panel), cube[[1, 3, 0]])


def test_a_tag_gives_way_to_a_tolerance_or_an_mz_and_must_be_one():
    assert meaning(parse_mass_list("metal tag,± Da\nEr170,0.1")) == [("Er170", "170 ± 0.1 Da")]
    assert meaning(parse_mass_list("channel,m/z\nCD45,88.9")) == [("CD45", "88.9")]
    assert parse_mass_list("a,b\nCD3,Er170", columns={"b": "metal tag"})[0].mz == 170
    with pytest.raises(nm.MassImageError, match="line 3: 'erbium' is no metal tag"):
        parse_mass_list("Metal Tag,Target\nSm147,a\nerbium,b")


def test_the_public_panel_finds_the_channels_of_its_acquisition(shared_data):
    folder = shared_data / "instruments" / "imc"
    panel = read_mass_list(folder / "panel.csv")
    assert [t.name for t in panel] == ["Laminin", "H3K27Ac", "Cytokeratin 5", "YBX1", "Ag107"]
    with nm.open(folder / "20210305_NE_mockData1.mcd") as image:
        tags = ["Sm147", "Yb172", "Pr141", "Eu153", "Ag107"]
        np.testing.assert_array_equal(image.ion_images(panel), image.ion_images(tags))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("name,m/z\nNA,170.08\nDA,154.09", ["NA", "DA"]),
        ("NA,170.08\nDA,154.09", ["NA", "DA"]),
        ("name,formula,adduct\nNA,C8H11NO3,M+H\nNA,C8H11NO3,M+K", ["NA", "NA"]),
        ("name,[M+H]+,[M+K]+\nNA,170.08,208.04", ["NA [M+H]+", "NA [M+K]+"]),
        ("name,m/z\nNA,170.08\nDA,154.09\nNA,200.1", ["", "DA", ""]),
    ],
)
def test_na_is_a_name_unless_different_ions_have_it(text, names):
    assert [target.name for target in parse_mass_list(text)] == names


@pytest.mark.parametrize("first", ["76O.585", "c6h12o6", "glucose"])
def test_an_unreadable_first_row_of_a_bare_list_is_warned_of(first):
    with pytest.warns(nm.MassImageWarning, match=r"left out \(1, the first on line 1"):
        assert len(parse_mass_list(f"{first}\n782.567\n798.541")) == 2
