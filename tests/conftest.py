import gc
import os
import socket
import sys
from pathlib import Path

import numba
import psutil
import pytest

from tests.images import random_cube, write_mspix

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("NAPARI_MSPIX_TEST_DATA", ROOT.parent / "shared" / "data"))

# Every test runs with numba's bounds checks on. Its disk cache cannot tell such kernels from
# the fast ones, so they get a folder of their own.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".numba_cache")
numba.config.reload_config()


def pytest_configure(config):
    # Naming the class in pyproject.toml would import the kernels before the settings above.
    config.addinivalue_line("filterwarnings", "error::napari_mspix.MassImageWarning")
    config.addinivalue_line("markers", "public_data: reads the folder of public files")
    config.addinivalue_line("markers", "long: runs only with --long, to keep the usual run short")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests marked long")


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(
            items=[own for own in items if own.get_closest_marker("long")]
        )
        items[:] = [own for own in items if not own.get_closest_marker("long")]
    # A skip inside the fixture would come after earlier fixtures had made their viewer.
    reason = "the public test data is absent; set NAPARI_MSPIX_TEST_DATA to its folder"
    for item in items:
        if "shared_data" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.public_data)
            item.add_marker(pytest.mark.skipif(not SHARED.is_dir(), reason=reason))


def pytest_runtest_setup():
    # Viewers and writers run full collections, which need not visit what was imported or compiled.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def shared_data():
    """The folder of public files that other people's instruments and programs wrote."""
    return SHARED


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(folder))
    return folder


@pytest.fixture(autouse=True)
def recovery_folder(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("recovery")
    monkeypatch.setenv("NAPARI_MSPIX_RECOVERY", str(folder))
    return folder


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    lookup = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        assert host in (None, "", "localhost", "127.0.0.1", "::1"), f"a test looked up {host}"
        return lookup(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture(autouse=True)
def _no_file_left_open(tmp_path):
    yield
    if remote := sys.modules.get("napari_mspix.engine.remote"):
        remote._recent.clear()  # a worker keeps what was unpickled open, on purpose
    if open_files(tmp_path):
        gc.collect()
        assert not open_files(tmp_path)


def open_files(folder):
    return [f.path for f in psutil.Process().open_files() if Path(f.path).is_relative_to(folder)]


@pytest.fixture
def small_tiles(monkeypatch):
    """Shrink every block, tile and task, so that a small image crosses all their edges."""
    for name, size in {
        "model.data.block.BLOCK_SIZE": 97,
        "model.geometry.roi.BAND_PIXELS": 61,
        "engine.threads.tiling.TILE_CELLS": 64,
        "engine.threads.tiling.TILE_WIDTH": 8,
        "engine.threads.tiling.TASK_ENTRIES": 400,
        "engine.stored.totals.KEPT_CELLS": 50,
        "formats.mspix.offsets.SEGMENT": 7,
    }.items():
        monkeypatch.setattr(f"napari_mspix.{name}", size)


@pytest.fixture
def few_exact(monkeypatch):
    """Let a small image have too many distinct m/z values for a channel each."""
    monkeypatch.setattr("napari_mspix.formats.shared.spectra.builder.MAX_EXACT", 100)


@pytest.fixture(scope="session")
def sample():
    """The synthetic tissue image, shared by all tests: do not close it."""
    import napari_mspix as nm

    return nm.sample_image()


@pytest.fixture
def cube():
    return random_cube(shape=(40, 60, 8))[0]


@pytest.fixture
def scan(tmp_path, cube):
    """A file with channels at m/z 10, 20 … 80, and pixels of 2 × 3 µm."""
    sizes = {"pixel_height_um": 2, "pixel_width_um": 3}
    return write_mspix(tmp_path / "scan.mspix", cube, range(10, 90, 10), **sizes)
