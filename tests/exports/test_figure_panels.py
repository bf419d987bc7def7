"""Letters, groups, dot plots and volcano plots, judged by what reaches matplotlib."""

import itertools
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from skimage.measure import find_contours

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.figures import figure_parts
from napari_mspix.exports.figures import marks
from napari_mspix.exports.figures.comparisons import GROUP_COLORS
from napari_mspix.exports.figures.content import FigureIon, FigureStyle, read_content
from napari_mspix.exports.figures.page import panel_letters
from napari_mspix.formats.anndata import membership
from napari_mspix.model.geometry.grids import cells_over
from tests.exports.test_figure_text import KANA, assert_readable, bundled_fonts, drawn  # noqa: F401

MZ = 300.0 + np.arange(40)
IONS = {f"ion {n}": nm.Window.around(mz, da=0.1) for n, mz in enumerate(MZ)}


def some(*numbers):
    return {f"ion {n}": IONS[f"ion {n}"] for n in numbers}


def compared(names=("wt", "ko"), paired=False, ions=IONS, gain=1, **options):
    """Three subjects a group, with two sections each. The groups alternate in the study."""
    random, sections, groups, subjects = np.random.default_rng(0), {}, {}, {}
    for number, (place, group) in itertools.product(range(6), enumerate(names)):
        means = gain * 100 * random.lognormal(0, 0.1, len(MZ))
        means[:6] *= np.array([3, 1 / 3, 2, 1.5, place > 0, 1]) ** max(place, 0)
        means[4] *= place > 0
        name = f"s{len(sections)}"
        cube = np.ones((4, 6, 1)) * means
        sections[name] = nm.MassImage.from_array(cube, MZ, pixel_size_um=(50, 50))
        groups[name], subjects[name] = group, f"{group * (not paired)}{number // 2}"
    table = analysis.roi_table(study := nm.combine(sections), None, ions)
    with warnings.catch_warnings(action="ignore"):
        tests = analysis.compare_groups(table, groups, subjects, **options)
    return study, {"groups": groups, "table": table, "tests": tests}


@pytest.fixture(scope="module")
def two():
    return compared()


@pytest.fixture
def page(tmp_path, monkeypatch):
    """Lays a figure out without saving it, which takes most of the time."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    monkeypatch.setattr(marks, "color_bar", lambda *_: None)

    def make(image, ions, **options):
        nm.save_figure(image, ions, tmp_path / "a.png", overwrite=True, **options)
        return figures[-1]

    return make


def words(figure):
    return [text.get_text() for text in figure.texts]


def lines(figure, gid):
    return [line for axes in figure.axes for line in axes.lines if line.get_gid() == gid]


def content_of(image, ions, rois=(), **style):
    looks = [FigureIon(ion) for ion in nm.ions.resolve(image, ions)]
    return read_content(
        image, looks, [("", "red", r) for r in rois], None, FigureStyle(**style), None
    )


def test_every_panel_has_a_bold_letter_in_reading_order(two, page):
    figure = page(two[0], some(0, 1), letters=True, spectrum=True, **two[1])
    found = [text for text in figure.texts if len(text.get_text()) == 1]
    found.sort(key=lambda text: (-round(text.get_position()[1], 6), text.get_position()[0]))
    assert [(text.get_text(), text.get_weight()) for text in found] == [
        (c, "bold") for c in "abcdef"
    ]
    assert list(itertools.islice(panel_letters(), 25, 28)) == ["z", "aa", "ab"]
    assert "a" not in words(page(two[0], some(0)))


def test_each_group_has_rows_of_its_own_with_its_pixels_names_and_outlines(page):
    slide = nm.MassImage.from_array(
        np.arange(1.0, 601).reshape(20, 30, 1), MZ[:1], pixel_size_um=(9, 9)
    )
    boxes = {"A": (0, 0, 4, 6), "B": (8, 2, 15, 6), "C": (1, 11, 5, 19), "D": (12, 20, 18, 28)}
    study = nm.split(slide, {k: nm.Roi.rectangle(v[:2], v[2:]) for k, v in boxes.items()})
    own = study.sections["D"]
    spot, values = nm.Roi.pixel(own.top + 2, own.left + 3), study.read(IONS["ion 0"])
    groups = {"D": "x", "A": "y", "B": "x"}
    content = content_of(study, some(0), groups=groups)
    bands = content.arrangement.bands
    assert [(band.heading, [*band.sections]) for band in bands] == [
        ("x", [1, 3]),
        ("y", [0]),
        ("no group", [2]),
    ]
    for number, region in (item for band in bands for item in band.sections.items()):
        expected = values[[*study.sections.values()][number].slices]
        np.testing.assert_array_equal(content.planes[0].values[region.slices], expected)

    figure = page(study, some(0), groups=groups, rois={"spot": spot})
    assert [len(axes.collections) for axes in figure.axes] == [1, 0, 0]
    x, y = figure.axes[0].collections[0].get_segments()[0][:-1].mean(axis=0)
    assert content.planes[0].values[int(y), int(x)] == values[own.top + 2, own.left + 3]
    places = {text.get_text(): text.get_position() for text in figure.texts}
    order = sorted(
        ["A", "B", "C", "D", "x", "y", "no group"], key=lambda k: (-places[k][1], places[k])
    )
    assert order == ["x", "B", "D", "y", "A", "no group", "C"]
    per_pixel = figure.axes[0].get_position().width / figure.axes[0].get_xlim()[1]
    assert "20 µm" in places
    assert np.ptp(figure.artists[-1].get_xdata()) == pytest.approx(20 / 9 * per_pixel)


def test_coarse_cells_of_grouped_sections_mix_no_two(monkeypatch):
    monkeypatch.setattr(FigureStyle, "level", lambda *_: 4)
    flat = {
        f"s{n}": nm.MassImage.from_array(np.full((70, 75, 1), n + 1.0), MZ[:1]) for n in range(4)
    }
    content = content_of(
        study := nm.combine(flat), some(0), groups={"s3": "x", "s0": "y", "s1": "x"}
    )
    level, values = content.arrangement.level, content.planes[0].values
    assert level > 0
    for number, r in (item for band in content.arrangement.bands for item in band.sections.items()):
        cells = values[r.top >> level : r.bottom >> level, r.left >> level : r.right >> level]
        np.testing.assert_array_equal(cells[:-1, :-1], number + 1)
        own = cells_over(study.sections[f"s{number}"], 1 << level)
        np.testing.assert_array_equal(cells, study.read(IONS["ion 0"], level)[own.slices])


def test_a_dot_is_a_subject_and_the_bar_is_the_tested_mean(page):
    study, given = compared(paired=True, scale="median")
    figure = page(study, {"mine": IONS["ion 3"]}, plots=["dots"], **given)
    row = given["tests"].iloc[3]
    assert [len(line.get_ydata()) for line in lines(figure, "subjects")] == [3, 3]
    assert [len(line.get_ydata()) for line in lines(figure, "sections")] == [6, 6]
    assert [line.get_color() for line in lines(figure, "subjects")] == [*GROUP_COLORS[:2]]
    bars = [line.get_ydata()[0] for line in lines(figure, "mean")]
    assert bars == pytest.approx([row["mean_first"], row["mean_second"]])
    dots = np.array([line.get_xydata() for line in lines(figure, "subjects")])
    pairs = [line.get_xydata() for line in lines(figure, "pair")]
    np.testing.assert_array_equal(pairs, dots.swapaxes(0, 1))
    assert {"intensity, scaled", "n = 3", "wt", "ko", "mine"} <= set(words(figure))


def test_dots_are_matched_by_window_then_name_and_the_rest_are_warned_of(two, page):
    ions = [
        {"ion 0": IONS["ion 7"], "ion 1": nm.Window(300.8, 301.2), "new": nm.Window(1, 2)},
        None,
    ]
    with pytest.warns(nm.MassImageWarning, match="^new, the total ion current: the table has no"):
        figure = page(two[0], ions, plots=["dots"], **two[1])
    tests, bars = two[1]["tests"], [line.get_ydata()[0] for line in lines(figure, "mean")]
    assert bars[::2] == pytest.approx(tests["mean_first"][[7, 1]].tolist())
    assert {f"q = {tests['q'][7]:#.2g}", "q < 0.001"} <= set(words(figure))
    assert not lines(figure, "pair")


def test_a_ratio_is_called_one(page):
    ratio = {"r": "300 ± 0.1 / 301 ± 0.1"}
    study, given = compared(ions=IONS | ratio, scale="median")
    assert "ratio" in words(page(study, ratio, plots=["dots"], **given))


def test_the_volcano_has_each_test_in_its_place_and_colour(two, page):
    tests = two[1]["tests"]
    figure = page(two[0], some(9), tests=tests)
    points = {
        round(y, 9): (x, line.get_color(), line.get_marker())
        for line in figure.axes[-1].lines
        if line.get_gid() is None
        for x, y in line.get_xydata()
    }
    assert len(points) == len(tests)
    for change, p, q in tests[["log2_fold_change", "p", "q"]].to_numpy().tolist():
        x, color, marker = points[round(-np.log10(p), 9)]
        assert color == (GROUP_COLORS[change > 0] if q < 0.05 else marks.GREY)
        assert (x, marker) == ((change, "o") if change < np.inf else (max(points.values())[0], ">"))
    critical = 0.05 * (tests["q"] < 0.05).mean()
    assert lines(figure, "threshold")[0].get_ydata()[0] == pytest.approx(-np.log10(critical))
    assert {"log₂ fold change, ko over wt", "ion 0", "ion 1", "ion 4"} <= set(words(figure))
    assert words(figure).count("ion 9") == 2
    fewer = page(two[0], some(9), tests=tests[:20])
    assert lines(fewer, "threshold")[0].get_ydata()[0] == pytest.approx(-np.log10(critical))


@pytest.mark.parametrize(
    ("names", "count", "width"),
    [(("wt", f"$a$ {KANA}"), 12, 85), (("a", "b", "a long name, " * 5, "d", "e"), 2, 180)],
)
def test_all_words_are_clear_of_each_other(tmp_path, drawn, bundled_fonts, names, count, width):  # noqa: F811
    study, given = compared(names, gain=1.5e-7)
    options = {"letters": True, "width_mm": width, "overlay": True, **given}
    options["tests"] = given["tests"].loc[
        lambda rows: rows.get("first", rows["roi"]).isin(["b", rows["roi"][0]])
    ]
    options["plots"] = ["volcano"] if count > 2 else ["volcano", "dots"]
    nm.save_figure(study, some(*range(count)), tmp_path / "a.png", **options)
    assert_readable(drawn)
    shown = [item.words for item in drawn]
    assert all(shown.count(f"ion {n}") == (2 if count > 2 else 5) for n in range(count))
    assert names[1] in shown


def test_what_cannot_be_drawn_is_refused(two, page):
    study, (_, table, tests) = two[0], two[1].values()
    many, given = compared("abcdef")
    for image, options, message in [
        (study, {"groups": {"s99": "x"}}, "names the section 's99'"),
        (study, {"table": table}, "need tests"),
        (study, {"tests": table}, "need tests"),
        (study, {"tests": tests, "plots": ["dots"]}, "need table"),
        (study, {"tests": tests, "table": table.assign(roi="x")}, "no section that was tested"),
        (study, {"tests": tests[:0]}, "no rows"),
        (study, {"tests": tests.assign(p=np.nan)}, "has no p"),
        (study, {"tests": tests.assign(roi=["a", "b"] * 20)}, r"tests\[\"roi\"\] == 'a'"),
        (study, {"tests": tests, "plots": ["bars"]}, "plots must be"),
        (many, given, "15 pairs of groups, but a figure has up to 10"),
    ]:
        with pytest.raises(nm.MassImageError, match=message):
            page(image, some(0), **options)
    looks = None, False, None, None, None, 99.5, None, None, False, "white", 180, 300
    assert not figure_parts(study, some(0), *looks, plots=["dots"])[3].plots


def test_pixels_without_a_value_are_transparent(page, monkeypatch):
    image = nm.MassImage.from_array(np.ones((1, 3, 2)), MZ[:2])
    planes = itertools.cycle([[[np.nan, np.nan, 4]], [[np.nan, 2, 2]]])
    monkeypatch.setattr(nm.MassImage, "read", lambda *_, **__: np.array(next(planes)))
    assert [plane.limits for plane in content_of(image, some(0, 1)).planes] == [(0, 4), (0, 2)]
    pixels = page(image, some(0, 1), overlay=True).axes[0].images[0].get_array()
    assert pixels[0].tolist() == [[0, 0, 0, 0], [0, 255, 0, 255], [255] * 4]


def many_rois(side=400):
    """Labels of one array and shapes, some overlapping, one empty and one off the image."""
    labels, corners = np.zeros((side, side), int), [(n // 15 * 26, n % 15 * 26) for n in range(150)]
    rois = {"off": nm.Roi.pixel(-5, -5), "empty": nm.Roi.from_labels(labels, 999)}
    for number, (row, column) in enumerate(corners, start=1):
        labels[row : row + 5, column : column + 7] = number
        pair = [(f"l{number}", nm.Roi.from_labels(labels, number))]
        pair.insert(number % 2, (f"e{number}", nm.Roi.ellipse((row + 5, column + 3), 4)))
        rois |= pair
    return nm.MassImage.from_array(np.ones((side, side, 1), np.uint8), MZ[:1]), rois


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("level", [0, 2])
def test_many_rois_are_traced_without_a_mask_of_the_image_for_each(monkeypatch, level):
    monkeypatch.setattr(FigureStyle, "level", lambda *_: level)
    (image, rois), side = many_rois(), 2**level
    content_of(image, some(0), [*rois.values()][:4])  # kernels are loaded at their first use
    content, peak = peak_bytes(lambda: content_of(image, some(0), rois.values()))
    assert peak < len(rois) * 400**2 / 4
    for roi, (_, _, rings) in [*zip(rois.values(), content.outlines, strict=True)][:40]:
        cells = roi.mask(nm.Region(0, 400, 0, 400)).reshape(400 // side, side, -1, side).any((1, 3))
        expected = [(ring[:, ::-1] - 0.5) * side for ring in find_contours(np.pad(cells, 1), 0.5)]
        np.testing.assert_array_equal(rings, expected)


def test_the_legend_of_very_many_rois_is_left_out(page):
    image, rois = many_rois()
    with pytest.warns(nm.MassImageWarning, match="room for 50 ROIs and not 302"):
        figure = page(image, some(0), rois=rois)
    assert figure.get_figheight() < 1.3 * figure.get_figwidth()
    assert len(figure.axes[0].collections) == 300


def test_anndata_has_many_rois_without_a_mask_of_the_image_for_each(tmp_path, monkeypatch):
    image, rois = many_rois()
    whole = nm.Region(0, 400, 0, 400)
    bands, peak = peak_bytes(
        lambda: [
            b.sum() for b in membership.Membership(rois, whole).rows(np.ones((400, 400), bool))
        ]
    )
    assert len(bands) > 1
    assert peak < len(rois) * whole.size / 2

    monkeypatch.setattr(membership, "_BAND_VALUES", 2**17)
    crop = nm.Roi.ellipse((50, 60), 45)
    with h5py.File(
        nm.write(image, tmp_path / "a.h5ad", roi=crop, rois=rois, segments=rois)
    ) as file:
        inside = np.column_stack([roi.mask(whole)[crop.mask(whole)] for roi in rois.values()])
        np.testing.assert_array_equal(file["obsm/rois"], inside)
        for key in ("roi", "segment"):
            first = np.where(inside.any(1), inside.argmax(1), -1)
            np.testing.assert_array_equal(file[f"obs/{key}/codes"], first)
