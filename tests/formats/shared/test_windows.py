"""What Windows and network disks do, simulated."""

import errno
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix.engine import cache
from napari_mspix.engine.cache import locks
from napari_mspix.formats.shared import staging
from napari_mspix.model import long_paths
from tests.formats.mzml.documents import write_mzml
from tests.formats.writers import WRITERS
from tests.images import dense, random_cube, write_mspix

CUBE, MZ = random_cube(0, (9, 8, 6))
IMAGE = nm.MassImage.from_array(CUBE // 16, MZ)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the simulation needs Linux")
#: While it holds a function, that sees every file operation's name and arguments.
WATCHERS = []
sys.addaudithook(lambda event, arguments: WATCHERS and WATCHERS[0](event, arguments))


@pytest.fixture
def watch():
    yield WATCHERS.append
    WATCHERS.clear()


@pytest.mark.parametrize("name", WRITERS)
def test_nothing_is_made_private_on_its_way_to_its_place(tmp_path, name, watch):
    # Windows gives a folder made with mode 0o700 an access list of its own, which files keep.
    modes = set()
    watch(lambda event, arguments: event == "os.mkdir" and modes.add(arguments[1]))
    WRITERS[name](IMAGE, tmp_path / name)
    assert modes == {0o777}


@pytest.fixture(params=[errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


@pytest.mark.filterwarnings("ignore:flock")
def test_saving_and_the_cache_work_without_locks(tmp_path, no_locks):
    for name, write in WRITERS.items():
        write(IMAGE, tmp_path / name)
    assert not list(tmp_path.glob(".*"))
    with nm.open(tmp_path / "mzmlb.mzMLb") as image:
        image.build_index()
        assert image.has_index
        assert_array_equal(dense(image), CUBE // 16)
    assert cache.clear() > 0
    assert not cache.usage()


@pytest.mark.parametrize("no_locks", [errno.ENOLCK], indirect=True)
def test_without_locks_a_colleagues_unfinished_save_is_left_for_a_day(tmp_path, no_locks):
    theirs = tmp_path / ".napari-mspix-x.partial" / "new" / "a.mspix"
    theirs.parent.mkdir(parents=True)
    theirs.write_text("half")
    nm.write(IMAGE, tmp_path / "b.mspix")
    assert theirs.exists()
    os.utime(theirs, (time.time() - locks.ABANDONED_SECONDS - 1,) * 2)
    staging.clear_leftovers(tmp_path)
    assert not theirs.exists()


def refuse_what_is_open(event, arguments):
    """Neither a file that is open or mapped, nor any folder above it, can go or be renamed."""
    if event in ("os.remove", "os.rename") and isinstance(arguments[0], str | Path):
        folder = arguments[1] if event == "os.remove" else -1
        path = Path(f"/proc/self/fd/{folder}" if folder >= 0 else ".", arguments[0]).resolve()
        process = psutil.Process()
        held = (Path(item.path) for item in (*process.open_files(), *process.memory_maps()))
        if path.suffix != ".lock" and any(file.is_relative_to(path) for file in held):
            raise PermissionError(errno.EACCES, "it is being used by another process")


@on_linux
@pytest.mark.parametrize("how", ["clear", "evict"])
def test_an_entry_in_use_is_never_half_deleted(tmp_path, watch, monkeypatch, how):
    run = write_mzml(tmp_path / "a.mzML", [("", [5, 6], [n, 1]) for n in (1, 2, 3)])
    watch(refuse_what_is_open)
    with nm.open(run) as image:
        image.build_index()
        (entry,) = cache.usage()
        before = sorted(path for path in entry.folder.rglob("*") if path.suffix != ".lock")
        if how == "clear":
            assert cache.clear() == 0
        else:
            monkeypatch.setenv("NAPARI_MSPIX_CACHE_GB", str(entry.size / 1e9))
            with nm.open(write_mspix(tmp_path / "b.mspix", CUBE, MZ)) as other:
                other.tic().compute()
        assert all(path.exists() for path in before)
        with nm.open(run) as again:
            assert again.has_index
            assert again.tic().compute().tolist() == [[2, 3, 4]]


def test_long_paths_take_the_form_that_windows_does_not_limit():
    for path, wanted in {
        r"C:\data\..\a.mspix": r"\\?\C:\a.mspix",
        r"\\server\share\a.mspix": r"\\?\UNC\server\share\a.mspix",
        r"\\?\C:\a.mspix": r"\\?\C:\a.mspix",
    }.items():
        assert long_paths.extended(path) == wanted
    for path in (r"C:\a.mspix", r"\\server\share\a.mspix"):
        assert long_paths.ordinary(long_paths.extended(path)) == path


@on_linux
@pytest.mark.parametrize("length", [225, 259, 300])
@pytest.mark.parametrize("name", ["mspix-loose.mspix", "imzml.imzML", "mzmlb.mzMLb"])
def test_long_paths_are_written_and_read(tmp_path, monkeypatch, watch, name, length):
    folder = tmp_path / ("x" * (length - len(f"{tmp_path}//{name}")))
    folder.mkdir()
    prefix = "/proc/self/root"  # which leads to the same place, as the real prefix does

    def refuse_long(event, arguments):
        if event in ("open", "os.mkdir", "os.rename"):
            for path in (str(item) for item in arguments[:2] if isinstance(item, str | Path)):
                # filelock resolves links, which takes this prefix away but not the real one.
                is_staged = ".partial" in path and not path.endswith(("lock", ".partial"))
                if len(path) > 259 and is_staged and not path.startswith(prefix):
                    raise FileNotFoundError(errno.ENOENT, "the path is too long")

    monkeypatch.setattr(long_paths, "sys", type("Windows", (), {"platform": "win32"}))
    monkeypatch.setattr(long_paths, "extended", lambda path: prefix + path.removeprefix(prefix))
    watch(refuse_long)
    WRITERS[name](IMAGE, folder / name)
    with nm.open(folder / name) as image:
        assert str(image.path).startswith(prefix)
        assert_array_equal(dense(image), CUBE // 16)


def test_piped_output_is_utf_8_whatever_the_code_page(tmp_path):
    image = nm.MassImage.from_array(np.ones((1, 2, 1)), [47.0], metadata={"ion": "P31→47"})
    command = [sys.executable, "-m", "napari_mspix", "info", nm.write(image, tmp_path / "a.mspix")]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "P31→47" in output.decode("utf-8")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no change time")
def test_other_permissions_on_a_source_change_nothing_but_a_hidden_edit_does(tmp_path):
    cube = np.ones((300, 300, 2), "u2")
    path = write_mspix(tmp_path / "a.mspix", cube, [1, 2])
    with nm.open(path) as image:
        image.build_index()
        for file in path.iterdir():
            file.chmod(0o640)
        with nm.open(path) as again, pickle.loads(pickle.dumps(image)) as on_a_worker:
            assert (again.has_index, on_a_worker.has_index) == (True, True)
    copy = shutil.copytree(path, tmp_path / "b.mspix")
    with nm.open(copy) as image:
        image.build_index()
    file = copy / "intensities.u16"
    before = file.stat()
    time.sleep(0.02)  # change times tick coarsely
    with file.open("r+b") as stream:
        stream.seek(100_000)  # between the samples of a fingerprint
        stream.write(b"\2\0")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with nm.open(copy) as image:
        assert not image.has_index
