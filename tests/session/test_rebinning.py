"""The Bin control without a window: what was placed on the sample stays there."""

import runpy

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.affine import transform
from napari_mspix.session import analyses, binning, correcting, exports, ions, rois, studies, tissue
from napari_mspix.session.geojson import Frame, import_files
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from napari_mspix.work.document import Fitted, Landmarks, LayerRecord, Painting, Picture, Tissue
from napari_mspix.work.pictures import picture_of
from napari_mspix.work.tissue import with_tissue
from tests.cli.test_commands import run
from tests.exports.test_reports import texts_in
from tests.images import write_mspix
from tests.plugin.players import Desk, silent

MZ = [10.0, 20.0, 30.0]
#: The left half has ten times the first ion, and the right half ten times the second.
CUBE = np.random.default_rng(0).poisson(np.repeat([[[50, 5, 9], [5, 50, 9]]], 24, 1), (36, 48, 3))
#: Rows 12 to 23 and columns 24 to 47, which are whole bins of 2, 3, 4 and 6.
CORNERS = [(11.5, 23.5), (11.5, 47.5), (23.5, 47.5), (23.5, 23.5)]
BOX, INSIDE = analysis.Shape("box", "#22b8e6", "rectangle", CORNERS), np.s_[12:24, 24:]
LABELS = np.zeros((36, 48), "u1")
LABELS[INSIDE] = 1


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    opened, sizes = Desk(), {"pixel_height_um": 0.1, "pixel_width_um": 3}
    for name in "ba":
        write_mspix(tmp_path / f"{name}.mspix", CUBE.astype("u2"), MZ, **sizes)
    now = opened.open(tmp_path / "a.mspix")
    now.edit(mass_list=tuple(analysis.Target(mz, da=1) for mz in MZ))
    rois.add_shapes(now, [BOX])
    opened.finish()
    yield opened
    assert not [message for level, message in opened.told if level == "error"]
    opened.close_all()


def set_bin(desk, factor):
    binning.set_bin(desk.space.current, factor)
    desk.finish()


def paint(now, labels):
    record = LayerRecord(Painting(FrozenArray(labels)))
    now.change(rois.with_labels(now.document.with_layer(record), record.key, {1: "#ff0000"}))


def sums(now):
    """Return the sum of all counts in each ROI."""
    named = filter(None, [now.document.tissue_roi, *now.document.areas])
    return {roi.name: now.image.spectrum(now.roi(roi)).intensity.sum() for roi in named}


def test_everything_stays_on_the_sample_and_comes_back_as_it_was(desk):
    now = desk.space.current
    paint(now, LABELS)
    alignment = analysis.fit_alignment(np.multiply(CORNERS, 8), CORNERS)
    document = with_tissue(now.document, Tissue(FrozenArray(LABELS[::2, ::2]), 1))
    for content in (picture_of(alignment, "landmarks"), Landmarks(tuple(CORNERS))):
        document = document.with_layer(LayerRecord(content))
    now.change(document)
    now.set(count=2)
    analyses.fit(now)
    desk.finish()
    first, expected = now.document, sums(now)
    assert expected["box"] == expected["Label 1"] == expected["tissue"] == CUBE[INSIDE].sum()
    for factor in (3, 4, 6):
        set_bin(desk, factor)
        assert (now.image.shape, sums(now)) == ((36 // factor, 48 // factor), expected)
        segments, moved = now.document.first(Fitted), now.document.alignment
        shown = now.plane(segments).pyramid.whole(0)
        assert_array_equal(
            shown == 1, now.roi(now.document.areas[2]).mask(nm.Region.whole(shown.shape))
        )
        assert_allclose(moved(moved.optical_points), now.document.rois[0].parts[0].vertices)
        assert now.document.first(Picture).content.matrix == moved.matrix
        assert tissue.pieces(now)[0].n_pixels == 12 * 24 // factor**2
    set_bin(desk, 1)
    back = now.document
    assert_allclose(transform(back.alignment.affine, np.multiply(CORNERS, 8)), CORNERS)
    placed = {first.first(Picture).key}
    assert back.without_layers(placed) == first.without_layers(placed)
    desk.space.undo()
    desk.finish()
    assert (now.image.shape, sums(now)) == ((6, 8), expected)


def test_what_is_made_at_a_bin_holds_at_another_and_in_a_study(desk, tmp_path):
    now = desk.space.current
    set_bin(desk, 3)
    paint(now, LABELS[::3, ::3])
    now.set(count=2)
    analyses.fit(now)
    desk.finish()
    expected = sums(now)
    set_bin(desk, 1)
    assert sums(now) == expected
    set_bin(desk, 2)
    studies.add_files(desk.space, now, [tmp_path / "b.mspix"])
    desk.finish()
    studies.move(desk.space, desk.space.current, 0, 1)
    desk.finish()
    study = desk.space.current
    assert [region.shape for region in study.image.sections.values()] == [(18, 24)] * 2
    doubled = {name: 2 * total for name, total in expected.items() if "Segment" in name}
    assert sums(study) == expected | doubled


def test_sections_are_cut_from_the_measured_pixels(desk):
    set_bin(desk, 4)
    now = desk.space.current
    now.change(with_tissue(now.document, Tissue(FrozenArray(LABELS[::4, ::4]))))
    tissue.make_sections(desk.space, now)
    desk.finish()
    assert desk.space.current.image.shape == (3, 6)
    set_bin(desk, 1)
    assert_array_equal(desk.space.current.image.tic(), CUBE[INSIDE].sum(axis=2))


def test_a_typed_size_is_of_the_measured_pixels_and_a_fixed_scale_follows(desk):
    now = desk.space.current
    ions.select(now, nm.Window(9, 11))
    ions.keep(now)
    now.change(now.document.with_look(now.document.kept[0].key, limits=(0, 60), fixed=True))
    set_bin(desk, 4)
    correcting.set_pixel_size(now, 5, 5)
    desk.finish()
    assert now.image.pixel_size_um == now.document.placement.scale == (20, 20)
    assert now.document.kept[0].look.limits == (0, 960)
    assert now.plane(now.document.kept[0]).pyramid.whole(0)[0, 0] == CUBE[:4, :4, 0].sum()


def test_a_job_that_began_at_another_bin_is_refused(desk, tmp_path):
    now = desk.space.current
    import_files(now, {analysis.write_geojson([BOX], tmp_path / "box.geojson"): Frame()})
    late = desk.waiting.pop()
    set_bin(desk, 2)
    late()
    desk.finish()
    assert "The bin was changed meanwhile" in str(desk.told.pop()[1])
    assert len(now.document.rois) == 1


def test_saved_work_the_script_and_the_commands_agree(desk, tmp_path):
    def box_means(path):
        return pd.read_csv(path, comment="#").query("roi == 'box'")["mean"]

    now, means = desk.space.current, CUBE[INSIDE].mean(axis=(0, 1))
    now.set(picture_smoothing=1.5, dpi=30, figure_ions="current")
    set_bin(desk, 4)
    text = methods_text(Outputs(now.document, now.sources))
    assert all(words in text for words in ("36 × 48", "bins of 4 × 4", "1.5 pixels, for display"))
    desk.space.save_work(tmp_path / "w.mspix.json")
    desk.finish()
    exports.script(now, str)(script := tmp_path / "script.py", silent)
    assert "smoothing=1.5" in script.read_text(encoding="utf-8")
    runpy.run_path(str(script))
    assert_allclose(box_means("table.csv"), 16 * means)
    for number, (flags, factor) in enumerate(
        [
            ("w.mspix.json --bin 3", 3),
            ("a.mspix --mz 10±1 --mz 20±1 --mz 30±1 --roi w.mspix.json --bin 2", 2),
        ]
    ):
        run(f"table {flags} -o {number}.csv")
        assert_allclose(box_means(f"{number}.csv"), factor**2 * means)
    run("run w.mspix.json a.mspix b.mspix -o again")
    assert_allclose(pd.read_csv("again/table.csv")["mean"][3:], 16 * CUBE.mean(axis=(0, 1)), 0.05)
    run("ion-image a.mspix --tic --bin 12 -o a.tif")
    assert tifffile.imread("a.tif")[0, 0] == CUBE[:12, :12].sum()
    run("convert a.mspix c.mspix --rectangle 12 24 23 47 --bin 6")
    with nm.open("c.mspix") as converted:
        assert (converted.shape, converted.read().sum()) == ((2, 4), CUBE[INSIDE].sum())
    run("figure w.mspix.json --bin 2 -o a.svg")
    assert "Pixels are sums of 2 × 2. Gaussian smoothing, σ = 1.5 px." in texts_in(
        tmp_path / "a.svg"
    )
