from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from tests.formats.spatial import HeldStore, hold_stores, picture_with_spot


def test_every_way_to_spatialdata_takes_the_rois_and_the_picture(
    app, scan, cube, tmp_path, save_as, monkeypatch
):
    hold_stores(monkeypatch)
    saved = analysis.SavedWork(
        analysis.SavedSource((scan,)),
        ions=[analysis.KeptIon("twenty", nm.Window(19, 21), "red")],
        shapes=[analysis.Shape("core", "#ff0000", "rectangle", [(1, 1), (1, 9), (6, 9), (6, 1)])],
        alignment=picture_with_spot(tmp_path / "a.tif", (7, 11), (30, 41))[0],
    )
    app.open(analysis.save_work(saved, tmp_path / "a.mspix.json"))
    layer = next(layer for layer in app.viewer.layers if "mass_image" in layer.metadata)
    ways = [
        (lambda _: app.export("Data for other", "The ticked ions, ROIs"), cube[..., 1:2]),
        (lambda _: app.export("Data for other", "The whole image"), cube),
        (lambda path: layer.save(str(path), plugin="napari-mspix.write_spatialdata"), cube),
    ]
    for number, (save, expected) in enumerate(ways):
        save(path := save_as(f"{number}.zarr"))
        store = HeldStore.last
        assert path.is_dir()
        assert_array_equal(store["ions"][0].transpose(1, 2, 0), expected)
        assert store["rois"]["core"].bounds == (1, 1, 10, 7)
        assert_allclose(store.systems["picture"]["global"] @ (120.5, 250.5, 1), (15, 34.5, 1))
