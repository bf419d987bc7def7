"""Every word of a figure can be read, judged by the boxes in which it was drawn."""

import itertools
import re
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.font_manager import fontManager
from matplotlib.image import AxesImage
from matplotlib.text import Text
from matplotlib.transforms import Bbox

import napari_mspix as nm
from napari_mspix.exports.figures import fonts, marks

MZ = np.r_[100.0, np.linspace(740, 830, 58), 1200]
ONE = [nm.Window(99, 101)]
#: matplotlib's own STIX has this kana, but not in bold, and DejaVu lacks it.
KANA = "の"


@dataclass(frozen=True)
class Drawn:
    words: str
    box: Bbox
    text: Text


@pytest.fixture
def drawn(monkeypatch):
    """The texts as they reach the page."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            found[text] = Drawn(text.get_text(), text.get_window_extent(renderer).frozen(), text)

    monkeypatch.setattr(Text, "draw", record)
    return found.values()


@pytest.fixture
def bundled_fonts(monkeypatch):
    """As on a computer with only two of the families that come with matplotlib."""
    kept = [font for font in fontManager.ttflist if "mpl-data" in font.fname]
    kept = [font for font in kept if re.match("DejaVu Sans$|STIXGeneral|Last ?Resort", font.name)]
    monkeypatch.setattr(fontManager, "ttflist", kept)
    monkeypatch.setattr(fonts, "findSystemFonts", list)
    fontManager._findfont_cached.cache_clear()
    yield kept
    fontManager._findfont_cached.cache_clear()


@pytest.fixture
def no_color_bars(monkeypatch):
    """They take most of the time of a figure with many ions."""
    monkeypatch.setattr(marks, "color_bar", lambda *_: None)


def image_of(shape=(20, 24), **options):
    heights = np.random.default_rng(0).uniform(1, 9, len(MZ))
    return nm.MassImage.from_array(np.ones((*shape, 1)) * heights, MZ, **options)


def study_of(names, widths=(24,)):
    sizes = zip(names, itertools.cycle(widths))
    return nm.combine({name: image_of((20, width)) for name, width in sizes})


def ions_of(count):
    name = "Phosphatidylcholine plasmalogen 36:4;O2 [M+Na]+ number {}"
    return {name.format(n): nm.Window.around(mz, da=0.1) for n, mz in enumerate(MZ[:count])}


def meet(a, b):
    shared = Bbox.intersection(a, b)
    return shared is not None and min(shared.size) > 1  # a dot, for the rounding of letters


def assert_readable(drawn):
    for item in drawn:
        bounds = [item.text.figure.bbox]
        if item.text.get_clip_on() and item.text.get_clip_box():
            bounds.append(item.text.get_clip_box())
        for bound in bounds:
            inches = item.box.get_points() / 300  # a figure has its own dpi back once it is saved
            assert (inches[0] >= bound.min / item.text.figure.dpi).all(), item.words
            assert (inches[1] <= bound.max / item.text.figure.dpi).all(), item.words
        assert item.text.get_fontsize() >= 4
    pairs = itertools.combinations(drawn, 2)
    assert not [(a.words, b.words) for a, b in pairs if meet(a.box, b.box)]


def mz_labels(drawn):
    return [item for item in drawn if re.fullmatch(r"\d{3,}\.\d\d", item.words)]


@pytest.mark.parametrize(
    ("name", "count", "widths", "shown"),
    [
        ("section {}", 100, (24,), "section 17"),
        ("2024-03-05_patient_{:03}_left_kidney_DHB_positive", 100, (24,), "017"),
        ("a name that is much too long for its section {}", 20, (24, 15, 24, 8), ".*….* 17"),
    ],
)
def test_section_names_are_clear_of_each_other_and_of_the_sections(
    tmp_path, drawn, name, count, widths, shown
):
    study = study_of(map(name.format, range(count)), widths)
    nm.save_figure(study, ONE, tmp_path / "a.png")
    assert_readable(drawn)
    assert any(re.fullmatch(shown, item.words) for item in drawn)
    figure = next(iter(drawn)).text.figure
    figure.set_dpi(300)
    place = figure.findobj(AxesImage)[0].axes.transData
    for region in (section.region for section in study.source.info.sections):
        box = Bbox([[region.left, region.bottom], [region.right, region.top]]).transformed(place)
        assert not [item.words for item in drawn if meet(item.box, box)]


def test_section_names_without_room_are_left_out_with_one_warning(tmp_path, drawn):
    study = study_of(f"section {n}" for n in range(100))
    with pytest.warns(nm.MassImageWarning, match="100 sections .* wider, or show fewer") as caught:
        nm.save_figure(study, ions_of(4), tmp_path / "a.png")
    assert len(caught) == 1
    assert not [item for item in drawn if "section" in item.words]


@pytest.mark.parametrize(("count", "width"), [(1, 85), (4, 85), (23, 85), (23, 180)])
@pytest.mark.usefixtures("no_color_bars")
def test_every_ion_has_a_readable_label_on_the_spectrum(tmp_path, drawn, count, width):
    nm.save_figure(
        image_of(), ions_of(count), tmp_path / "a.png", overlay=True, spectrum=True, width_mm=width
    )
    assert_readable(drawn)
    in_order = sorted(mz_labels(drawn), key=lambda item: item.box.x0 + item.box.x1)
    assert [item.words for item in in_order] == [f"{mz:.2f}" for mz in MZ[:count]]


@pytest.mark.usefixtures("no_color_bars")
def test_a_spectrum_too_narrow_for_all_labels_keeps_those_of_the_tallest_peaks(tmp_path, drawn):
    image = image_of()
    with pytest.warns(nm.MassImageWarning, match="weakest 28 of its ions.* wider"):
        nm.save_figure(
            image, ions_of(60), tmp_path / "a.png", overlay=True, spectrum=True, width_mm=85
        )
    assert_readable(drawn)
    assert len(labels := {item.words for item in mz_labels(drawn)}) == 32
    assert f"{MZ[image.spectrum().intensity.argmax()]:.2f}" in labels


def test_labels_that_have_room_lie_level_over_their_peaks(tmp_path, drawn):
    nm.save_figure(image_of(), ["100 ± 1", "740 ± 1"], tmp_path / "a.png", spectrum=True)
    assert [item.text.get_rotation() for item in mz_labels(drawn)] == [0, 0]


def test_a_long_normaliser_stays_beside_the_spectrum(tmp_path, drawn):
    names = [f"Laminin_681((851))Sm147, second batch of antibody {n}" for n in range(len(MZ))]
    nm.save_figure(image_of(names=names), ONE, tmp_path / "a.png", names[3], spectrum=True)
    assert_readable(drawn)


@pytest.mark.parametrize(
    ("suffix", "sign"), [("png", b"PNG"), ("pdf", b"STIXGeneral"), ("svg", b"STIXGeneral")]
)
def test_letters_that_the_usual_font_lacks_come_from_another(
    tmp_path, drawn, bundled_fonts, recwarn, caplog, suffix, sign
):
    path = nm.save_figure(study_of([KANA, "b"]), {KANA: ONE[0]}, tmp_path / f"a.{suffix}")
    assert sign in path.read_bytes()
    assert b"LastResort" not in path.read_bytes()
    assert not recwarn.list
    assert not caplog.records
    used = [item.text for item in drawn if item.words == KANA]
    assert len(used) == 2
    for text in used:
        assert not fonts.lacking({KANA}, text.get_fontfamily(), text.get_fontweight())


def test_a_font_installed_after_matplotlib_made_its_list_is_found(
    tmp_path, bundled_fonts, monkeypatch
):
    new = str(fontManager.findfont("STIXGeneral"))
    bundled_fonts[:] = [font for font in bundled_fonts if font.name != "STIXGeneral"]
    (tmp_path / "damaged.ttf").write_bytes(b"no font")
    monkeypatch.setattr(fonts, "findSystemFonts", lambda: [new, str(tmp_path / "damaged.ttf")])
    path = nm.save_figure(image_of(), {KANA: ONE[0]}, tmp_path / "a.svg")
    assert b"STIXGeneral" in path.read_bytes()


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_letters_that_no_font_has_are_named_in_one_warning(tmp_path, bundled_fonts, suffix):
    study = study_of(["a\U0010fffd", "b\U0010fffd"])
    with pytest.warns(nm.MassImageWarning, match=r"脑 \(U\+8111\), . \(U\+10FFFD\), so") as caught:
        nm.save_figure(study, {f"{KANA}脑": ONE[0]}, tmp_path / f"a.{suffix}")
    assert len(caught) == 1
