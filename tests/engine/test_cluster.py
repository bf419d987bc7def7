import os

import tifffile
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix.cli import app
from tests.images import random_cube, write_mspix
from tests.points import Points


def die_once(tile, flag, block_id=None):
    """End the worker process that first gets to the middle of the image."""
    if block_id == (3, 0) and not flag.exists():
        flag.touch()
        os._exit(1)
    return tile


def test_worker_processes_give_the_same_values_even_if_one_dies(tmp_path, monkeypatch, few_exact):
    points = Points.random()
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.TILE_CELLS", 500)
    cube, mz = random_cube(0, (60, 50, 12))
    path, expected = write_mspix(tmp_path / "a.mspix", cube, mz), cube[..., 3]
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster) as client,
        nm.open(path) as image,
    ):
        ion = image.ion_image(nm.Window(mz[3], mz[3]))
        assert ion.numblocks[0] > 4
        assert_array_equal(ion.map_blocks(die_once, tmp_path / "died", meta=ion._meta), expected)
        assert (tmp_path / "died").exists()

        # Workers find this axis in the cache, where it has bins that only draw spectra.
        with nm.open(points.write(tmp_path / "own.imzML")) as own:
            moved = own.with_mz(own.mz + 1)
            window = nm.Window.around(points.mz[3] + 1, ppm=0.5)
            assert_array_equal(
                moved.ion_image(window), points.image(window.low - 1, window.high - 1)
            )
            remote = moved.spectrum(None, "mean", window, executor=client.get_executor())
            assert_allclose(remote.intensity, moved.spectrum(None, "mean", window).intensity)

        def run(*arguments):
            result = CliRunner().invoke(
                app, [*map(str, arguments), "--scheduler", cluster.scheduler_address]
            )
            assert result.exit_code == 0, result.output
            return result.stdout

        # From here on, reading anything in this process would fail.
        monkeypatch.delattr("napari_mspix.engine.sums.scan.add_windows")
        monkeypatch.delattr("napari_mspix.engine.sums.spectra.tally")
        run("ion-image", path, "--mz", mz[3], "--da", 0, "-o", tmp_path / "a.tif")
        assert_array_equal(tifffile.imread(tmp_path / "a.tif"), expected)
        rows = run("spectrum", path).splitlines()[1:]
        assert [int(row.split(",")[1]) for row in rows] == cube.sum(axis=(0, 1)).tolist()
