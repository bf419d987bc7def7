"""Sections with their stains and QuPath files, from alignment to classes, in a real window."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.file_names import named_in
from napari_mspix.formats.pictures import levels
from napari_mspix.ions import resolve
from napari_mspix.model.geometry.affine import transform, translation
from napari_mspix.plugin.layers import opening
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.session import exports, studies
from napari_mspix.session.cells import table_of
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from napari_mspix.work.sheets import guessed_sheet

NAMES, SIDE = ("m1", "m2", "m10"), 24
TINTS = np.array([(250, 0, 0), (0, 250, 0), (0, 0, 250)], "u1")
#: Each picture is turned by a quarter, is four times finer, and has a margin of ten mass pixels.
TRUTH = np.array([[0, 0.25, -10.375], [-0.25, 0, 33.375], [0, 0, 1]])


def annotation(name, group, top, bottom):
    """Some rows of the mass image, from edge to edge of the picture."""
    corners = [(top - 0.5, -10), (top - 0.5, 33), (bottom - 0.5, 33), (bottom - 0.5, -10)]
    ring = (transform(np.linalg.inv(TRUTH), corners)[:, ::-1] + 0.5).tolist()
    geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    properties = {"objectType": "annotation", "name": name, "classification": {"name": group}}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


@pytest.fixture
def study(app, tmp_path, monkeypatch):
    """Tumour, with three times the first ion, takes another number of rows in each section."""
    random, sections = np.random.default_rng(0), {}
    for number, name in enumerate(NAMES):
        rates = np.full((SIDE, SIDE, 4), 50.0) * random.uniform(0.9, 1.1, 4)
        rates[: 8 + number, :, 0] *= 3
        image = nm.MassImage.from_array(random.poisson(rates).astype("u2"), [10, 20, 30, 40])
        sections[name] = nm.write(image, tmp_path / f"{name}.mspix")
        Image.fromarray(np.tile(TINTS[number], (176, 176, 1))).save(tmp_path / f"{name}_HE.png")
        found = annotation("a", "Tumor", 0, 8 + number), annotation("b", "Stroma", 14, 20)
        cell = annotation("", "", 1.25 + number, 3 + number) | {
            "properties": {"objectType": "cell"}
        }
        found = *found, cell
        (tmp_path / f"{name}_HE.geojson").write_text(json.dumps(found))

    def register(image, path, section, progress):
        if path.stem.startswith("other"):
            raise nm.MassImageError("No alignment is clearly best.")
        box = image.sections[section]
        return analysis.Alignment((), (), translation(box.top, box.left) @ TRUTH, path)

    monkeypatch.setattr(analysis, "register", register)
    monkeypatch.setattr(levels, "COARSEST_SIDE", 100)  # so that each picture is a pyramid
    opening.open_study(
        app.viewer, studies.study_of([analysis.SavedSource((p,)) for p in sections.values()])
    )
    app.settle()

    def choose(pattern):
        monkeypatch.setattr(parts, "ask_open_paths", lambda *_: list(tmp_path.glob(pattern)))

    return choose


def test_two_files_of_one_sections_cells_keep_their_cells_apart(app, study, tmp_path):
    study("m*.png")
    app.click(app.panel("alignment").open)
    cell = annotation("", "", 10, 12) | {"properties": {"objectType": "cell"}}
    (tmp_path / "m1_HE stroma.geojson").write_text(json.dumps([cell]))
    study("m[12]_*.geojson")
    app.choose(app.rois.imports, "GeoJSON")
    amounts = Outputs(app.document, app.current.sources).amounts
    cells = table_of(amounts, resolve(app.current.image, ["10 ± 1"]), None)
    assert list(zip(cells["section"], cells["label"], strict=True)) == [
        ("m1", 1),
        ("m1", 2),
        ("m2", 1),
    ]
    assert_allclose(sorted(cells["row"][:2]), [1.6, 10.5], atol=0.2)


def test_each_section_keeps_its_picture_and_its_annotations(
    app, study, tmp_path, save_as, monkeypatch
):
    study("m*.png")
    app.click((panel := app.panel("alignment")).open)
    assert [row[:2] for row in panel.table.rows] == [(f"{name}_HE", name) for name in NAMES]
    study("*.geojson")
    app.choose(app.rois.imports, "GeoJSON")

    def check():
        image, rois = app.current.image, {r.name: app.current.roi(r) for r in app.document.rois}
        assert list(rois) == ["Tumor", "Stroma"]
        for name, box in image.sections.items():
            assert rois["Tumor"].mask(box).sum() == SIDE * (8 + NAMES.index(name))
            layer, corner = app.viewer.layers[f"{name}_HE"], (box.top, box.left)
            assert_allclose(layer.data_to_world((133.5, 41.5)), corner, atol=1e-6)
            assert np.count_nonzero(layer.data[0][..., 3]) == (4 * SIDE) ** 2
            assert (layer.thumbnail[..., :3].max(axis=2) > 20).mean() < 0.5  # of the coarsest level

        amounts = Outputs(app.document, app.current.sources).amounts
        cells = table_of(amounts, resolve(image, ["10 ± 1"]), None)
        assert_allclose(cells["n_pixels"], 1.75 * SIDE, rtol=0.15)
        rows = [box.top + 1.6 + NAMES.index(name) for name, box in image.sections.items()]
        assert_allclose(cells["row"], rows, atol=0.2)
        assert not cells.attrs["notes"]

    check()
    app.type("10")
    ions = [layer for layer in app.scene.computed if layer.visible]
    assert (ions, app.live.opacity + app.viewer.layers[0].opacity) == ([app.live], 1)
    studies.move(app.space, app.current, 2, -1)
    app.settle()
    assert list(app.current.image.sections) == ["m1", "m10", "m2"]
    check()
    panel.checkerboard.value = True
    app.settle()
    squares = app.viewer.layers["m2_HE, checkerboard"].data[0][..., 3]
    assert (np.count_nonzero(squares), app.viewer.layers["m2_HE"].visible) == (4608, False)
    panel.checkerboard.value = False

    app.click((classes := app.panel("classes")).run)
    assert "100%, on 3 held-out sections" in classes.summary.text()
    assert classes.markers.rows[0][::2] == ("10.0000", "Tumor, classified")
    painted = app.current.roi(app.document.rois[2]).mask(nm.Region.whole(app.current.image.shape))
    assert painted.sum() == pytest.approx(SIDE * 27, abs=5)

    app.current.set(figure_picture="panel", figure_maps=True, figure_rois=False, dpi=30)
    text = methods_text(Outputs(app.document, app.current.sources))
    assert all(part in text for part in ("images of m1", "mutual information", "3 held-out"))
    work = save_as("work.mspix.json")
    app.save()
    monkeypatch.chdir(tmp_path)
    exports.script(app.current, str)(tmp_path / "script.py", None)
    runpy.run_path("script.py")["image"].close()
    before = app.document
    app.viewer.layers.clear()
    app.settle()
    app.open(work)
    assert app.document.pictures == before.pictures
    assert_array_equal(
        app.current.roi(app.document.rois[2]).mask(nm.Region.whole(painted.shape)), painted
    )
    saved = analysis.load_work(work)
    with saved.open() as image:
        assert {k: v.path.stem for k, v in saved.pictures(image).items()} == {
            n: f"{n}_HE" for n in NAMES
        }

    study("other*")
    Image.new("RGB", (40, 40)).save(tmp_path / "other_m2.png")
    app.click(panel.open)
    assert (panel.table.rows[-1][::2], app.viewer.layers[-1].mode) == (
        ("other_m2", "not yet"),
        "add",
    )


@pytest.mark.parametrize("groups", [None, {"m1": "b", "m2": "a", "m10": "b"}])
def test_a_figure_has_each_picture_on_its_own_section(tmp_path, groups):
    image = nm.MassImage.from_array(np.ones((SIDE, SIDE, 1)), [10])
    study, found = nm.combine(dict.fromkeys(NAMES, image)), {}
    for tint, (name, box) in zip(TINTS, study.sections.items(), strict=True):
        pixels = np.tile(tint, (176, 176, 1))
        pixels[:, :88] //= 2  # the upper half of the section
        Image.fromarray(pixels).save(path := tmp_path / f"{name}.png")
        found[name] = analysis.Alignment((), (), translation(box.top, box.left) @ TRUTH, path)
    options = {"picture": found, "groups": groups, "dpi": 60, "colors": ["gray"]}
    dots = np.asarray(Image.open(nm.save_figure(study, ["10 ± 1"], tmp_path / "a.png", **options)))
    places = [np.argwhere((dots[..., :3] == tint).all(axis=2)) for tint in (*TINTS // 2, *TINTS)]
    assert_allclose([len(own) for own in places], len(places[0]), rtol=0.1)
    for upper, lower in zip(places[:3], places[3:], strict=True):
        assert_allclose(lower.mean(0) - upper.mean(0), (np.ptp(upper[:, 1]) / 2, 0), atol=2)
    with pytest.raises(nm.MassImageError, match="no path"):
        nm.save_figure(
            study, ["10 ± 1"], tmp_path / "b.png", picture={"m1": replace(found["m1"], path=None)}
        )


@pytest.mark.parametrize(
    ("file", "expected"),
    [("M1_HE", "m1"), ("m10 stain", "m10"), ("m01", "m1"), ("m1 and m2", None), ("m3", None)],
)
def test_a_file_goes_to_the_section_in_its_name(file, expected):
    assert named_in(file, NAMES) == expected


def test_an_mcds_acquisitions_are_offered_as_a_study_without_groups(qtbot, tmp_path):
    dialog = importing.ImportDialog(tmp_path / "a.mcd", ["1: ROI_001", "2: ROI_002"], [], {})
    qtbot.addWidget(dialog)
    dialog.controls["image"].native.setCurrentIndex(2)
    assert dialog.options() == {"image": {"ROI_001": 0, "ROI_002": 1}}
    assert not guessed_sheet(["mock1", "mock1 (2)", "mock1 (3)"]).groups


def test_a_panorama_arrives_aligned_also_in_a_binned_study(shared_data):
    path = shared_data / "instruments/imc/20210305_NE_mockData1.mcd"
    with nm.open(path, image=1) as first, nm.open(path, image=0) as second:
        own, study = analysis.register(second, path), nm.combine({"a": first, "b": second})
        with pytest.raises(nm.MassImageError, match="none of its panoramas"):
            analysis.register(first, path)
        box = study.sections["b"]
        moved = analysis.register(study, path, section="b")
        binned = analysis.register(analysis.bin_pixels(second, 2), path)
    assert_allclose(moved([(5, 7)]), own([(5, 7)]) + np.array([box.top, box.left]))
    assert_allclose(binned([(5, 7)]), (own([(5, 7)]) - 0.5) / 2)
