"""All of the export that needs no spatialdata. The peers check the store itself."""

import warnings

import h5py
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from napari_mspix.engine.image import derive
from napari_mspix.engine.views.cropping import Crop
from napari_mspix.formats import table
from napari_mspix.formats.spatialdata import contents, pixels, rasters
from napari_mspix.model.geometry.region import Region
from tests.formats.spatial import (
    IONS,
    MARKER,
    HeldStore,
    drawn_rois,
    hold_stores,
    picture_with_spot,
    section,
)


@pytest.fixture
def export(tmp_path, monkeypatch, small_tiles):
    hold_stores(monkeypatch)
    for name, size in {"TILE_VALUES": 400, "CHUNK_SIDE": 12, "COARSEST_SIDE": 16}.items():
        monkeypatch.setattr(rasters, name, size)

    def write(image, **options):
        nm.write(image, tmp_path / "a.zarr", overwrite=True, **{"peaks": IONS} | options)
        return HeldStore.last

    return write


def combined(**images):
    with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
        return nm.combine(images)


def test_ions_are_exact_and_coarser_levels_average_what_was_measured(export):
    image, truth = section((21, 33), (20, 10))
    levels = export(image)["ions"]
    assert [level.shape for level in levels] == [(2, 21, 33), (2, 11, 17), (2, 6, 9)]
    assert_array_equal(levels[0], truth)
    padded = np.pad(truth, ((0, 0), (0, 1), (0, 1)), constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(levels[1], np.nanmean(padded.reshape(2, 11, 2, 17, 2), (2, 4)), rtol=1e-6)


def test_counts_beyond_single_precision_stay_exact(export):
    image = nm.MassImage.from_array(np.array([[[2**24 + 1]]]), [5.0], pixel_size_um=(1, 1))
    assert export(image, peaks=None)["ions"][0].tolist() == [[[2**24 + 1]]]


@pytest.mark.parametrize("peaks", [IONS, None])
def test_what_a_section_did_not_measure_is_not_zero(export, peaks):
    (full, truth), (short, _) = section((9, 9), (5, 5)), section((9, 9), (5, 5), mz=[100.0, 200.0])
    store, lacked = export(combined(full=full, short=short), peaks=peaks), 0 if peaks else 2
    assert_array_equal(store["ions-full"][0][lacked], truth[0])
    assert np.isnan(store["ions-short"][0][lacked]).all()
    assert_array_equal(np.isnan(store["ions-short"][0][1]), np.isnan(truth[1]))
    found = store["table"]
    assert_array_equal(np.isnan(found.values.toarray()[:, lacked]), found.obs["section"] == "short")


def test_shapes_are_valid_and_are_the_squares_of_an_rois_pixels(export):
    image, rois = section((21, 33), (20, 10))[0], drawn_rois()
    crop, (y, x) = Region(1, 19, 1, 28), np.mgrid[:18, :27] + 0.5
    far = {"outside": nm.Roi.pixel(20, 32)}
    shapes = export(image, roi=nm.Roi.rectangle((1, 1), (18, 27)), rois=rois | far)["rois"]
    assert list(shapes) == list(rois)
    for name, polygon in shapes.items():
        assert polygon.is_valid
        assert_array_equal(shapely.contains_xy(polygon, x, y), mask := rois[name].mask(crop))
        assert polygon.area == mask.sum()


def test_the_table_has_each_sampled_pixel_with_its_centre_and_first_roi(export):
    (image, truth), rois = section((21, 33), (20, 10)), drawn_rois()
    table = export(image, rois=rois)["table"]
    y, x = table.obs["y"].to_numpy(), table.obs["x"].to_numpy()
    assert len(set(table.obs.index)) == len(y) == np.isfinite(truth[0]).sum()
    assert_array_equal(table.values.toarray(), truth[:, y, x].T)
    assert table.var["mz"].to_dict() == {"PC 34:1/é": 300, "low": 150}
    assert_array_equal(table.spatial, np.column_stack([x + 0.5, y + 0.5]) * (10, 20))
    core = (y >= 1) & (y <= 6) & (x >= 1) & (x <= 9)
    assert_array_equal(table.obs["roi"] == "tumour / core", core)


def test_a_table_that_would_not_fit_in_memory_is_left_out_with_a_warning(export, monkeypatch):
    monkeypatch.setattr(pixels, "MAX_ROWS", 50)
    with pytest.warns(nm.MassImageWarning, match="the table was left out"):
        assert list(export(section((9, 9), (1, 1))[0])) == ["ions"]


def test_labels_keep_their_numbers_unless_spatialdata_cannot_have_them(export):
    image, cells = section((21, 33), (20, 10))[0], np.zeros((21, 33), "i8")
    cells[5:9, 10:14], cells[12:15, 20:] = 70_000, 4
    masks = {"a/b": nm.Roi.from_labels(cells, 4), "any": nm.Roi.from_mask(cells > 0)}
    store = export(image, rois=cells, segments=masks)
    assert_array_equal(store["roi_labels"][0], cells)
    assert_array_equal(store["roi_labels"][1], cells[::2, ::2])
    assert_array_equal(store["segment_labels"][0], cells > 0)
    assert_array_equal(store["segment_labels_2"][0], cells * (cells == 4))
    assert store.attrs["label_names"]["segment_labels_2"] == {"4": "a/b"}
    store = export(image, rois=-cells)
    assert_array_equal(store["roi_labels"][0], (cells > 0) + (cells == 4) * 1)
    assert store.attrs["label_names"]["roi_labels"] == {"1": "Label -70000", "2": "Label -4"}


def test_any_names_become_allowed_and_distinct_ones(export):
    names = ["Lébér 1", "leber/1", "肝", "..", "Global", "x" * 300]
    store = export(combined(**dict.fromkeys(names, section((3, 3), (1, 1))[0])))
    keys = ["Leber_1", "leber_1_2", "section", "section_2", "Global_2", "x" * 40]
    assert {name: own["ions"] for name, own in store.attrs["sections"].items()} == {
        name: f"ions-{key}" for name, key in zip(names, keys, strict=True)
    }


def test_sections_have_their_own_pixel_sizes_and_do_not_overlap(export):
    sizes = {"a": (50, 40), "b": (2, 1), "c": (50, 40)}
    store = export(combined(**{name: section((9, 9), size)[0] for name, size in sizes.items()}))
    boxes = []
    for name, size in sizes.items():
        systems = store.systems[f"ions-{name}"]
        assert_array_equal(systems[name], np.diag([*size, 1]))
        boxes.append(shapely.box(*(systems["global"] @ [[0, 9], [0, 9], [1, 1]])[:2].T.ravel()))
    assert shapely.union_all(boxes).area == 81 * (2000 + 2 + 2000)


def test_pixels_and_micrometres_never_share_a_coordinate_system(export):
    with pytest.warns(nm.MassImageWarning, match="the pixel size of b is unknown"):
        store = export(combined(a=section((3, 3), (5, 5))[0], b=section((3, 3), None)[0]))
    assert [own["unit"] for own in store.attrs["sections"].values()] == ["µm", "pixel"]
    assert not any("global" in systems for systems in store.systems.values())


def test_a_slide_is_written_once_and_lies_under_each_of_its_sections(export, tmp_path):
    image = section((9, 9), (20, 10))[0]
    study, pictures = combined(a=image, b=image, c=image), {}
    for name in "bc":
        spot = study.sections[name].top + 7, study.sections[name].left + 2
        pictures[name], values = picture_with_spot(tmp_path / "a.tif", spot, (30, 41))
    store = export(study, pictures=pictures)
    assert [own["picture"] for own in store.attrs["sections"].values()] == [
        None,
        *["picture-b"] * 2,
    ]
    assert_array_equal(store["picture-b"][0], np.moveaxis(values, -1, 0))
    systems = store.systems["picture-b"]
    assert set(systems) == {"b", "c", "pixels-b", "pixels-c"}
    for name in "bc":
        assert_allclose(systems[name] @ (120.5, 250.5, 1), (7.5 * 20, 2.5 * 10, 1))


def test_rois_go_by_the_given_image_even_if_that_is_a_crop(export, tmp_path):
    whole, rois = section((9, 9), (1, 1))[0], {"a": nm.Roi.rectangle((0, 0), (1, 1))}
    image = derive(whole, Crop(Region(3, 9, 4, 9), 30))
    assert export(image, rois=rois)["rois"]["a"].bounds == (0, 0, 2, 2)
    with h5py.File(nm.write(image, tmp_path / "a.h5ad", rois=rois)) as file:
        inside = (file["obs/x"][:] < 2) & (file["obs/y"][:] < 2)
        assert_array_equal(file["obs/roi/codes"][:] == 0, inside)


def test_unsuitable_arguments_are_refused_and_leave_nothing(export, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_RUNS", 3)
    study = combined(a=(image := section((9, 9), (1, 1))[0]), b=image)
    gone, pathless = (analysis.Alignment((), (), np.eye(3), p) for p in (tmp_path / "x.png", None))
    for message, options in {
        "in a dict, by section": {"pictures": gone},
        "no section 'c'": {"pictures": {"c": gone}},
        "x.png": {"pictures": {"a": gone}},
        "has no path": {"pictures": {"a": pathless}},
        "must be an Alignment": {"pictures": "a.png"},
        "The mask is 2 × 2": {"rois": np.ones((2, 2), int)},
        "segments must be": {"segments": 3},
        "disc: .* too ragged": {"rois": {"disc": nm.Roi.ellipse((4, 4), 3)}},
    }.items():
        with pytest.raises(nm.MassImageError, match=message):
            export(study, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "files",
    [
        {"thesis.docx": ""},
        {"zarr.json": '{"attributes": {"ome": {}}}'},
        {"zarr.json": MARKER, "thesis.docx": ""},
        {"metadata.json": "{}", "indices.u16": ""},
    ],
)
def test_no_folder_but_a_store_is_replaced(export, tmp_path, files):
    (folder := tmp_path / "a.zarr").mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    with pytest.raises(nm.MassImageError, match="no plain SpatialData store, so it is not"):
        export(section((3, 3), (1, 1))[0])
    assert {path.name: path.read_text() for path in folder.iterdir()} == files


def test_convert_takes_a_store_that_exists_for_the_output_itself(export, tmp_path):
    export(image := section((3, 3), (1, 1))[0])
    paths = [str(nm.write(image, tmp_path / name)) for name in ("a.mspix", "b.mspix")]
    command = ["convert", *paths, "-o", str(tmp_path / "a.zarr")]
    assert CliRunner().invoke(app, command).exit_code == 1
    assert CliRunner().invoke(app, [*command, "--overwrite"]).exit_code == 0
    assert list(HeldStore.last.attrs["sections"]) == ["a", "b"]
    assert [path.name for path in (tmp_path / "a.zarr").iterdir()] == ["zarr.json"]


@pytest.mark.parametrize("needs", ["no-such-package>=1", "numpy>=999.0"])
def test_without_the_extra_it_says_so_before_any_work(tmp_path, needs, monkeypatch):
    monkeypatch.setitem(vars(table.SPATIALDATA), "needs", needs)
    with pytest.raises(nm.MassImageError, match=f'spatialdata extra: pip install "{needs}"'):
        nm.write(section((3, 3), None)[0], tmp_path / "a.zarr", peaks=["no such ion"])
    result = CliRunner().invoke(app, ["convert", "absent.mspix", str(tmp_path / "a.zarr")])
    assert "spatialdata extra" in f"{result.output}{result.exception}"
