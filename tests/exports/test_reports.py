"""Tables, figures and AnnData, read back by other libraries."""

import re
from xml.etree import ElementTree

import h5py
import lxml.etree
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import colormaps
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.sparse import csr_matrix

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.exports.figures.content import FigureStyle
from tests.images import random_cube

MZ = np.arange(10.0, 130, 10)
IONS = {"=1+1": nm.Window(45, 55), "MARCH1": nm.Window(5, 15), "$x^2$ <b>": nm.Window(95, 105)}
CUBES = {name: random_cube(n, (10, 12, 12))[0] for n, name in enumerate(["wt 1", "ko 1"])}


@pytest.fixture
def study():
    return nm.combine(
        {n: nm.MassImage.from_array(c, MZ, pixel_size_um=(50, 50)) for n, c in CUBES.items()}
    )


@pytest.fixture
def table(study):
    return analysis.roi_table(study, {"corner": nm.Roi.rectangle((0, 0), (3, 3))}, IONS, "tic")


def test_a_workbook_keeps_names_as_text_and_no_mean_as_nothing(table, tmp_path):
    sheet = openpyxl.load_workbook(nm.save_table(table, tmp_path / "a.xlsx")).active
    assert [(cell.value, cell.data_type) for cell in sheet["C"][1:4]] == [
        (name, "s") for name in IONS
    ]
    title, *means = (cell.value for cell in sheet["G"])
    assert (title, means[3:]) == ("mean / TIC", [None] * 3)
    assert_allclose(means[:3], table["mean"][:3], rtol=1e-15)


def test_a_wide_csv_has_each_ions_mean_and_no_formula(table, tmp_path):
    found = pd.read_csv(
        nm.save_table(table, tmp_path / "a.csv", wide=True), float_precision="round_trip"
    )
    assert list(found)[3:6] == ["area_um2", "'=1+1 / TIC", "MARCH1 / TIC"]
    assert_array_equal(found.iloc[:, 4:], table["mean"].to_numpy().reshape(2, 3))


def test_ions_of_one_name_get_a_column_each(study, tmp_path):
    ions = [analysis.Target(mz, "PC", da=da) for mz, da in [(10, 1), (20, 1), (20, 15)]]
    found = pd.read_csv(
        nm.save_table(analysis.roi_table(study, None, ions), tmp_path / "a.csv", wide=True)
    )
    assert list(found)[4:] == ["PC 10.0000", "PC 20.0000", "PC 20.0000 (2)"]
    assert found.iloc[0, 6] == pytest.approx(CUBES["wt 1"][..., :3].sum(axis=2).mean())


def texts_in(path):
    return ["".join(item.itertext()) for item in ElementTree.parse(path).iterfind(".//{*}text")]


def test_an_svg_has_every_word_as_text(study, tmp_path):
    rois = {"core": nm.Roi.ellipse((5, 5), 3)}
    texts = texts_in(
        nm.save_figure(study, IONS, tmp_path / "a.svg", "tic", rois=rois, spectrum=True)
    )
    assert {
        *IONS,
        *CUBES,
        "m/z 50.00 ± 5",
        "intensity / TIC",
        "core",
        "mean / TIC",
        "200 µm",
    } <= set(texts)


def test_a_pdf_has_the_width_asked_for_and_real_fonts(study, tmp_path):
    data = nm.save_figure(study, IONS, tmp_path / "a.pdf", width_mm=85).read_bytes()
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", data)[1]) == pytest.approx(85 / 25.4 * 72)
    assert b"/FontFile2" in data


def test_colours_values_and_the_scale_bar_agree(tmp_path):
    values = np.array([[0, 10, 20, 40, 0]], float)[..., None]
    sampled = [[True] * 4 + [False]]
    image = nm.MassImage.from_array(values, [10], pixel_size_um=(400, 400), sampled=sampled)
    path = nm.save_figure(
        image, [nm.Window(9, 11)], tmp_path / "a.png", limits=[(0, 20)], width_mm=104, dpi=254
    )
    with Image.open(path) as picture:
        pixels = np.asarray(picture.convert("RGB")).astype(int)
    assert pixels.shape[1] == 1040
    expected = [*255 * colormaps["viridis"]([0, 0.5, 1, 1.0])[:, :3], [255] * 3]
    assert_allclose(pixels[180, 120:1000:200], expected, atol=1)
    bar = (pixels[-60:, 700:].sum(axis=2) == 0).sum(axis=1).max()
    assert bar == pytest.approx(1000 * 500 / 2000, abs=25)  # the row has letters in it too
    assert "500 µm" in texts_in(nm.save_figure(image, [nm.Window(9, 11)], tmp_path / "a.svg"))


def test_an_overlay_adds_its_colours(tmp_path):
    image = nm.MassImage.from_array(np.array([[[4, 0], [2, 4]]]), [10, 20])
    options = {"overlay": True, "colors": ["red", "green"], "background": "black", "dpi": 50}
    with Image.open(
        nm.save_figure(image, ["10 ± 1", "20 ± 1"], tmp_path / "a.png", **options)
    ) as picture:
        pixels = np.asarray(picture.convert("RGB"))
    assert_allclose(
        pixels[[0, 60, 60], [0, 80, 260]], [[0, 0, 0], [255, 0, 0], [128, 255, 0]], atol=1
    )


def test_differing_pixel_sizes_get_no_scale_bar(tmp_path):
    images = {
        f"{s}": nm.MassImage.from_array(CUBES["wt 1"], MZ, pixel_size_um=(s, s)) for s in (10, 25)
    }
    with pytest.warns(nm.MassImageWarning, match="no one scale bar"):
        study = nm.combine(images)
    texts = texts_in(nm.save_figure(study, ["10 ± 1"], tmp_path / "a.svg"))
    assert [text for text in texts if "µm" in text] == ["10 (10 µm pixels)", "25 (25 µm pixels)"]


def test_a_large_image_is_drawn_from_means_and_says_so(study, tmp_path, monkeypatch):
    assert FigureStyle().level((26_450, 42_967), 4) == 4
    monkeypatch.setattr(FigureStyle, "level", lambda *_: 1)
    texts = texts_in(nm.save_figure(study, ["10 ± 1"], tmp_path / "a.svg"))
    assert any("Means of 2 × 2 pixels" in text for text in texts)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.jpg", {}, "must end in"),
        ("a.png", {"colors": ["red"]}, "one for each"),
        ("a.png", {"colors": ["rouge"] * 3}, "neither a colour"),
        ("a.png", {"limits": [(2, 1)] * 3}, "low to high"),
        ("a.png", {"background": "grey"}, "white"),
    ],
)
def test_a_figure_that_cannot_be_drawn_leaves_no_file(study, tmp_path, name, options, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.save_figure(study, IONS, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_anndata_has_the_sampled_pixels_in_the_order_of_the_ions(study, tmp_path, small_tiles):
    rois = {"a": nm.Roi.rectangle((2, 3), (4, 20)), "b": nm.Roi.rectangle((4, 0), (5, 5))}
    crop = nm.Roi.rectangle((1, 2), study.shape)
    path = nm.write(study, tmp_path / "a.h5ad", roi=crop, peaks=IONS, rois=rois)
    with h5py.File(path) as file:
        x, y = file["obs/x"][:] + 2, file["obs/y"][:] + 1
        matrix = csr_matrix(
            tuple(file["X"][k][:] for k in ("data", "indices", "indptr")), file["X"].attrs["shape"]
        )
        assert len(x) == 9 * 22 == len(set(file["obs/_index"][:]))
        assert_array_equal(
            matrix.toarray().T, study.ion_images([*IONS.values()]).compute()[:, y, x]
        )
        assert (file["var/_index"].asstr()[:].tolist(), file["var/mz"][:].tolist()) == (
            [*IONS],
            [50, 10, 100],
        )
        assert_array_equal(file["obsm/spatial"], 50 * np.column_stack([x - 2, y - 1]))
        assert_array_equal(file["obs/section/codes"], x >= 12)
        inside = np.column_stack(
            [roi.mask(nm.Region.whole(study.shape))[y, x] for roi in rois.values()]
        )
        assert_array_equal(file["obsm/rois"], inside)
        assert_array_equal(file["obs/roi/codes"], np.select(inside.T, [0, 1], -1))


def test_a_mass_lists_names_become_the_channels_of_any_format(study, tmp_path):
    with nm.open(nm.write(study, tmp_path / "a.mspix", peaks=IONS)) as copy:
        assert_array_equal(copy.ion_image("=1+1"), study.ion_image(IONS["=1+1"]))


def test_a_name_too_long_for_its_panel_keeps_its_end(study, tmp_path):
    ions = {"A very long name " * 5 + "42:1;O3 [M+Na]+": nm.Window(45, 55)}
    texts = texts_in(nm.save_figure(study, ions, tmp_path / "a.svg", width_mm=50))
    assert any(re.fullmatch(r"A very.*….*42:1;O3 \[M\+Na\]\+", text) for text in texts)


def test_a_full_temporary_disk_is_our_error_and_leaves_no_workbook(study, tmp_path, monkeypatch):
    def fail(*_):
        raise lxml.etree.SerialisationError("IO_ENOSPC")

    monkeypatch.setattr("openpyxl.worksheet._writer.WorksheetWriter.write_row", fail)
    with pytest.raises(nm.MassImageError, match=r"a\.xlsx: .* temporary folder .*ENOSPC"):
        nm.save_table(analysis.roi_table(study, None, IONS), tmp_path / "a.xlsx")
    assert not (tmp_path / "a.xlsx").exists()
