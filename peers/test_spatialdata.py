import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import spatialdata as sd
from numpy.testing import assert_allclose, assert_array_equal
from spatialdata.transformations import Identity, get_transformation
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from napari_mspix.model.errors import Cancelled
from napari_mspix.model.geometry.region import Region
from tests.formats.spatial import IONS, drawn_rois, picture_with_spot, section

pytestmark = pytest.mark.filterwarnings("error::napari_mspix.MassImageWarning")


@pytest.fixture(autouse=True)
def _cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(tmp_path / "cache"))


def finest(element):
    return (
        sd.get_pyramid_levels(element, n=0)
        if "scale0" in getattr(element, "children", ())
        else element
    )


def our_sums(image, roi):
    return [image.read(w)[roi.mask(Region.whole(image.shape))].sum() for w in IONS.values()]


def their_sums(data, key, system):
    """Return by name spatialdata's sums of the table over the shapes."""
    found = data.aggregate(
        values=f"centres{key}",
        by=f"rois{key}",
        value_key=list(IONS),
        target_coordinate_system=system,
    )["table"]
    names = data[f"rois{key}"]["name"][found.obs["instance_id"]]
    return dict(zip(names, found.to_df()[list(IONS)].to_numpy().tolist(), strict=True))


def sums_by_labels(data, ions, labels, system):
    found = sd.aggregate(data[ions], labels, target_coordinate_system=system)["table"]
    return dict(zip(found.obs["instance_id"], found.X.toarray().tolist(), strict=True))


def place(element, system, y, x):
    matrix = get_transformation(element, system).to_affine_matrix(("y", "x"), ("y", "x"))
    return (matrix @ (y, x, 1))[:2]


def red_spot(picture, system):
    red = finest(picture).sel(c="r").compute()
    return place(picture, system, *(float((red * 1.0 * red[a]).sum() / red.sum()) for a in "yx"))


@pytest.mark.parametrize("size", [(20, 10), (0.3, 0.7)])
def test_its_aggregation_over_our_shapes_gives_our_sums(tmp_path, size):
    (image, truth), rois = section((21, 300), size), drawn_rois()
    data = sd.read_zarr(nm.write(image, tmp_path / "é #1 [a].zarr", peaks=IONS, rois=rois))
    assert list(data["ions"]) == ["scale0", "scale1"]
    assert finest(data["ions"]).c.values.tolist() == list(IONS)
    assert_array_equal(finest(data["ions"]), truth)
    assert_allclose(data["ions"]["scale1"]["image"][:, 0, 0], np.nanmean(truth[:, :2, :2], (1, 2)))
    assert_allclose(sd.get_extent(data["ions"])["x"], (0, 300 * size[1]))
    assert_allclose(sd.get_extent(data["ions"])["y"], (0, 21 * size[0]))
    assert data["rois"].is_valid.all()
    ours = {name: our_sums(image, roi) for name, roi in rois.items()}
    assert their_sums(data, "", "global") == ours

    # It adds an image up only over labels, so it first draws each shape as those.
    for number, name in data["rois"]["name"].items():
        shape, box = data["rois"].loc[[number]], ([0, 0], [21, 300])
        drawn = sd.rasterize(shape, ("y", "x"), *box, "pixels", 1, return_regions_as_labels=True)
        labels = sd.models.Labels2DModel.parse(drawn.values, transformations={"pixels": Identity()})
        assert sums_by_labels(data, "ions", labels, "pixels") == {1: ours[name]}


def test_a_study_has_a_coordinate_system_for_each_section(tmp_path):
    sizes = {"wild type": (20, 10), "Wild/type": (20, 10), "肝": (50, 50)}
    parts = {name: section((21, 33), sizes[name], n) for n, name in enumerate(sizes)}
    with pytest.warns(nm.MassImageWarning, match="pixel size"):
        study = nm.combine({name: image for name, (image, _) in parts.items()})
    boxes = study.sections
    each = [drawn_rois(box.top, box.left) for box in boxes.values()]
    rois = {name: nm.Roi.union(own[name] for own in each) for name in each[0]}
    pictures = {
        name: picture_with_spot(tmp_path / f"{n}.tif", (box.top + 7, box.left + 11), angle=n)[0]
        for n, (name, box) in enumerate(boxes.items())
    }
    segments = analysis.kmeans(study, [*IONS.values()], 3)
    options = {"peaks": IONS, "rois": rois, "segments": segments, "pictures": pictures}
    data = sd.read_zarr(nm.write(study, tmp_path / "study.zarr", **options))

    assert list(data.attrs["sections"]) == list(sizes)
    assert "sum_peaks" in str(data.attrs["napari_mspix"])
    assert data.attrs["label_names"]["segment_labels"]["2"] == "Segment 2"
    for name, box in boxes.items():
        own = data.attrs["sections"][name]
        key, inside = (
            own["coordinate_system"],
            nm.Roi.rectangle((box.top, box.left), (box.bottom - 1, box.right - 1)),
        )
        assert_array_equal(data[own["ions"]], parts[name][1])
        ours = {title: our_sums(study, roi & inside) for title, roi in rois.items()}
        assert their_sums(data, f"-{key}", key) == their_sums(data, f"-{key}", "global") == ours
        labels = data[f"segment_labels-{key}"]
        assert sums_by_labels(data, own["ions"], labels, f"pixels-{key}") == {
            n: our_sums(study, segments.roi(n) & inside) for n in (1, 2, 3)
        }
        pixel = data[own["ions"]][0, 7, 11]
        centre = place(data[own["ions"]], key, float(pixel.y), float(pixel.x))
        assert_allclose(centre, np.multiply((7.5, 11.5), sizes[name]))
        assert_allclose(red_spot(data[own["picture"]], key), centre)
        alone = data.filter_by_coordinate_system(key)
        assert set(alone.images) == {own["ions"], own["picture"]}
        assert set(alone["table"].obs["section"]) == {name}


def test_a_crop_keeps_its_picture_and_its_cells_in_place(tmp_path):
    image, truth = section((21, 33), (20, 10))
    alignment, pixels = picture_with_spot(tmp_path / "a.tif", (7, 11))
    cells = np.zeros(image.shape, "i4")
    cells[5:9, 10:14], cells[12:15, 20:22] = 70_000, 4
    crop = nm.Roi.rectangle((3, 6), (18, 30))
    path = nm.write(
        image, tmp_path / "a.zarr", roi=crop, peaks=IONS, rois=cells, pictures=alignment
    )
    data = sd.read_zarr(path)
    assert_array_equal(finest(data["picture"]), np.moveaxis(pixels, -1, 0))
    assert_allclose(red_spot(data["picture"], "global"), (4.5 * 20, 5.5 * 10))
    assert sums_by_labels(data, "ions", data["roi_labels"], "pixels") == {
        n: np.nansum(truth[:, cells == n], axis=1).tolist() for n in (4, 70_000)
    }


def test_spectra_of_every_kind_arrive_in_the_image_and_the_table(case, tmp_path):
    windows = {"high": nm.Window(600, 900), "low": nm.Window(100, 400)}
    data = sd.read_zarr(nm.write(case.image, tmp_path / "a.zarr", peaks=windows))
    table, ions = data["table"], data["ions"].values
    assert len(table) == len(case.spectra) == np.isfinite(ions[0]).sum()
    for row, (x, y) in zip(table.X.toarray(), table.obs[["x", "y"]].to_numpy(), strict=True):
        mz, values = case.spectra[x + 1, y + 1]
        sums = [values[(mz >= w.low) & (mz <= w.high)].sum(dtype=float) for w in windows.values()]
        assert_allclose([row, ions[:, y, x]], [sums, sums], rtol=1e-15)


def test_without_a_pixel_size_it_warns_and_counts_in_pixels(tmp_path):
    with pytest.warns(nm.MassImageWarning, match="in pixels and not in µm"):
        data = sd.read_zarr(nm.write(section((5, 7), None)[0], tmp_path / "a.zarr"))
    assert sd.get_extent(data["ions"]) == {"y": (0, 5), "x": (0, 7)}
    assert data["table"].var_names.tolist() == ["100", "200", "300"]


def test_a_store_is_replaced_whole_or_not_at_all(tmp_path):
    (tmp_path / "out").mkdir()
    (old, before), (new, after) = section((9, 9), (1, 1), 1), section((8, 8), (1, 1), 2)
    path = nm.write(old, tmp_path / "out" / "a.zarr", peaks=IONS, rois=drawn_rois())
    for when in (0.1, 0.5, 0.9):

        def cancel(done, when=when):
            if done >= when:
                raise Cancelled

        with pytest.raises(Cancelled):
            nm.write(new, path, overwrite=True, peaks=IONS, progress=cancel)
        assert list(path.parent.iterdir()) == [path]
        assert_array_equal(sd.read_zarr(path)["ions"], before)
    data = sd.read_zarr(nm.write(new, path, overwrite=True, peaks=IONS))
    assert_array_equal(data["ions"], after)
    assert not data.shapes


def test_convert_takes_the_rois_and_the_picture_of_saved_work(tmp_path):
    image, truth = section((21, 33), (20, 10))
    corners = [(1, 1), (1, 9), (6, 9), (6, 1)]
    saved = analysis.SavedWork(
        analysis.SavedSource((nm.write(image, tmp_path / "a.mspix"),)),
        ions=[analysis.KeptIon(name, window, "red") for name, window in IONS.items()],
        shapes=[analysis.Shape("corner", "#ff0000", "rectangle", corners)],
        alignment=picture_with_spot(tmp_path / "a.tif", (7, 11))[0],
    )
    work, path = analysis.save_work(saved, tmp_path / "a.mspix.json"), tmp_path / "a.zarr"
    for flags, factor in (([], 1), (["--overwrite", "--bin", "3"], 3)):
        result = CliRunner().invoke(app, ["convert", str(work), str(path), *flags])
        assert result.exit_code == 0, result.output
        data = sd.read_zarr(path)
        assert data["ions"].shape == (2, 21 // factor, 33 // factor)
        assert_allclose(red_spot(data["picture"], "global"), (7.5 * 20, 11.5 * 10))
        if factor == 1:
            sums = np.nansum(truth[:, 1:7, 1:10], axis=(1, 2)).tolist()
            assert their_sums(data, "", "global") == {"corner": sums}


def test_what_a_section_did_not_measure_is_not_zero(tmp_path):
    (full, truth), (short, _) = section((9, 9), (5, 5)), section((9, 9), (5, 5), mz=[100.0, 200.0])
    with warnings.catch_warnings(action="ignore", category=nm.MassImageWarning):
        study = nm.combine({"full": full, "short": short})
    data = sd.read_zarr(nm.write(study, tmp_path / "a.zarr", peaks=IONS))
    assert_array_equal(data["ions-short"], [np.full((9, 9), np.nan), truth[1]])
    missing = data["table"].to_df().isna()
    assert_array_equal(missing["PC 34:1/é"], data["table"].obs["section"] == "short")
    assert not missing["low"].any()


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs/guides/converting.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    image, truth = section((9, 9), (5, 5))
    corner = analysis.Shape("corner", "#ff0000", "rectangle", [(0, 0), (0, 2), (2, 2), (2, 0)])
    with nm.combine([nm.write(image, f"{name}.mspix") for name in ("wt_1", "ko_1")]) as study:
        work = analysis.SavedWork(analysis.SavedSource.of(study), shapes=[corner])
    analysis.save_work(work, "monday.mspix.json")
    lipids = {"PC 34:1": nm.Window(299, 301)}
    names = {"nm": nm, "analysis": analysis, "spatialdata": sd, "lipids": lipids}
    exec("".join(re.findall(r"```py\n(.*?)```", page, re.DOTALL)), names)
    assert names["sums"].to_df().to_numpy().tolist() == [[np.nansum(truth[0, :3, :3])]]
