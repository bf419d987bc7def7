"""Choosing a channel or a marker by a part of its name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.chemistry.expressions import parse_expression
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.ions import resolve, true_mz

PANEL = {
    23: "Na 23",
    107: "107Ag",
    141: "SMA_174((3277))Pr141",
    147: "Laminin_681((851))Sm147",
    149: "CD45_2((71))Sm149",
    152: "CD3_1841((3363))Sm152",
    155: "CD38_1719((3011))Gd155",
    159: "CD68_77((3413))Tb159",
    165: "PD-1_9((12))Ho165",
    168: "Ki67_142((3418))Er168",
    172: "H3K27Ac_1977((2242))Yb172",
    191: "DNA1",
    193: "DNA1 repeated",
}
CUBE = np.random.default_rng(0).uniform(1, 9, (3, 4, len(PANEL)))
PLANES = dict(zip(PANEL, np.moveaxis(CUBE, 2, 0), strict=True))


@pytest.fixture(params=["m/z", "names only"])
def image(request):
    mz = list(PANEL) if request.param == "m/z" else None
    return nm.MassImage.from_array(CUBE, mz, names=list(PANEL.values()))


@pytest.fixture
def with_mz():
    return nm.MassImage.from_array(CUBE, list(PANEL), names=list(PANEL.values()))


@pytest.mark.parametrize(
    ("text", "mass"),
    [
        *[(text, 147) for text in ("Laminin", "LAMININ", " lamin ", "Laminin_681((851))")],
        ("SMA", 141),
        ("Ki67", 168),
        ("dna1", 191),
        ("cd3", 152),
        # These are formulas too, and that of CD68 lies 0.04 from the channel of CD45.
        ("CD3", 152),
        ("CD68", 159),
        ("PD-1", 165),
        ("H3K27", 172),
        ("Ag", 107),
    ],
)
def test_a_part_of_a_name_chooses_its_channel(image, text, mass):
    assert_allclose(image.ion_image(text), PLANES[mass])
    assert resolve(image, [text])[0].name == PANEL[mass]


def test_parts_serve_in_sums_and_ratios_and_to_normalise(image):
    assert_allclose(image.ion_image("Laminin / DNA1"), PLANES[147] / PLANES[191])
    assert_allclose(image.ion_image("CD3 + PD-1"), PLANES[152] + PLANES[165])
    ratio = (PLANES[152] + PLANES[159]) / PLANES[168]
    assert_allclose(image.ion_image("(CD3 + CD68) / ki67"), ratio)
    assert_allclose(image.ion_image("sma", normalize="CD3"), PLANES[141] / PLANES[152])


@pytest.mark.parametrize("text", ["DNA", "Laminin / dna", "CD3 + DNA"])
def test_a_part_of_several_names_lists_just_those(image, text):
    with pytest.raises(nm.MassImageError, match="2 names: DNA1, DNA1 repeated. Type more of one.$"):
        image.ion_image(text)


@pytest.mark.parametrize("text", ["CD4", "cd4", "CD4 / DNA1"])
def test_half_a_number_is_another_marker(image, text):
    with pytest.raises(nm.MassImageError, match="If you mean CD45_"):
        image.ion_image(text)


@pytest.mark.parametrize("text", ["K", "YB", "681", "Vimentin"])
def test_an_element_or_a_number_is_not_looked_for_inside_words(with_mz, text):
    with pytest.raises(nm.MassImageError, match="No channel is named"):
        with_mz.ion_image(text)


def test_what_has_a_channel_is_read_as_ever(with_mz):
    for text, mass in {"Sm147": 147, "147": 147, "DNA1": 191, "Na ± 0.1": 23}.items():
        assert_array_equal(with_mz.ion_image(text), PLANES[mass])
    sodium = analysis.parse_mz("Na")
    assert resolve(with_mz, ["Na"], da=0.1)[0].window == sodium.window(da=0.1)
    assert resolve(with_mz, ["Na / 147 ± 0.1"])[0].window.terms[0] == sodium.window(da=0.1)


def test_a_formula_to_calibrate_by_keeps_its_own_mz(with_mz):
    known = Vocabulary.of(with_mz.source.info)
    assert true_mz("Na", known) == analysis.parse_mz("Na").mz
    assert true_mz("Laminin", known) == 147


@pytest.mark.parametrize(
    ("text", "mz"), [("keratin", 141), ("CD3", 152), ("Fe", 55.934), ("Fe stain", 160)]
)
def test_a_marker_is_chosen_unless_the_formula_lies_in_the_spectrum(text, mz):
    names = {141: "Pan-Keratin", 152: "CD3 (T cells)", 160: "Fe stain"}
    markers = [analysis.Target(at, name, da=0.3) for at, name in names.items()]
    known = Vocabulary(nm.Axis(np.linspace(20, 200, 999)), markers, markers=markers)
    assert parse_expression(text, known).terms[0].mz == pytest.approx(mz, abs=1e-3)
