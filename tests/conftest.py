import contextlib
import ctypes
import gc
import os
import socket
import sys
import tempfile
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

#: Files, the cache, locks and the command line, where systems differ most. `-m system` runs these.
SYSTEM_TESTS = (
    "tests/cli/test_commands.py",
    "tests/engine/test_cache.py",
    "tests/engine/test_mapped.py",
    "tests/engine/test_maps.py",
    "tests/formats/lines/test_converted.py",
    "tests/formats/shared/test_open_sources.py",
    "tests/formats/shared/test_staging.py",
    "tests/formats/shared/test_windows.py",
    "tests/model/test_libraries.py",
)
IS_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")
#: The tests that are skipped under Wine, but not on Windows itself, and what it lacks for them.
WINE_LACKS = {
    "test_no_writer_reaches_another_open_image_by_any_route": "8 makes no symbolic links",
    "test_images_agree_with_dense_numpy[7-scanned]": (
        "keeps a descriptor for each look at a locked file's size, and runs out of them"
    ),
    **dict.fromkeys(
        [
            "test_worker_processes_give_the_same_values_even_if_one_dies",
            "test_a_cluster_computes_the_same",
        ],
        "lacks Windows' coarse clock, for whose tick dask's scheduler waits",
    ),
}


def pytest_configure(config):
    from napari_mspix import compiler

    compiler.PATIENCE = 0  # or what is tested would depend on what ran before
    if config.getoption("--stand-ins"):
        compiler._Kernel.__call__ = by_stand_in
    # Naming the class in pyproject.toml would import the kernels before the settings above.
    config.addinivalue_line("filterwarnings", "error::napari_mspix.MassImageWarning")
    config.addinivalue_line("markers", "public_data: reads the folder of public files")
    config.addinivalue_line("markers", "system: bears on files, the cache, locks or commands")
    config.addinivalue_line("markers", "long: runs only with --long, to keep the usual run short")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests marked long")
    parser.addoption("--stand-ins", action="store_true", help="run numpy wherever it can stand in")


def by_stand_in(kernel, *arguments):
    return (kernel.stand_in or kernel.made())(*arguments)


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
        if item.nodeid.startswith(SYSTEM_TESTS):
            item.add_marker(pytest.mark.system)
        if IS_WINE and (lack := WINE_LACKS.get(item.name) or WINE_LACKS.get(item.originalname)):
            item.add_marker(pytest.mark.skip(reason=f"Wine {lack}"))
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


@pytest.fixture(scope="session")
def new_folder(tmp_path_factory):
    """Make empty folders. pytest would list all the earlier ones each time, slowly on Windows."""
    parent = tmp_path_factory.mktemp("folders")
    return lambda name: Path(tempfile.mkdtemp(prefix=name, dir=parent))


@pytest.fixture(autouse=True)
def cache_folder(new_folder, monkeypatch):
    folder = new_folder("cache")
    monkeypatch.setenv("NAPARI_MSPIX_CACHE", str(folder))
    return folder


@pytest.fixture(autouse=True)
def recovery_folder(new_folder, monkeypatch):
    folder = new_folder("recovery")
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
    if sys.platform == "win32":  # where psutil starts a thread for every handle, and may miss some
        paths = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
        return [str(path) for path in (folder, *paths) if is_held(path)]
    paths = [file.path for file in psutil.Process().open_files()]
    if sys.platform == "linux":  # our maps keep no descriptor
        lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
        paths += [line[line.index("/") :] for line in lines if str(folder) in line]
    return [path for path in paths if Path(path).is_relative_to(folder) and Path(path).exists()]


@contextlib.contextmanager
def held(path):
    """Open a file as many programs for Windows do, sharing it with no other."""
    import _winapi as windows

    handle = windows.CreateFile(str(path), windows.GENERIC_READ, 0, 0, windows.OPEN_EXISTING, 0, 0)
    try:
        yield
    finally:
        windows.CloseHandle(handle)


def is_held(path):
    try:
        with held(path):
            return False
    except OSError as error:
        return error.winerror == 32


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
