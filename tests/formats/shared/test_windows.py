"""What Windows and network disks do. Elsewhere, it is simulated if it can be."""

import contextlib
import errno
import gc
import os
import stat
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
from napari_mspix.model.errors import naming
from tests.conftest import held
from tests.formats.instruments import test_qtegra
from tests.formats.mzml.documents import write_mzml
from tests.formats.writers import IMAGE_WRITERS, WRITERS
from tests.images import dense, random_cube, write_mspix

CUBE, MZ = random_cube(0, (9, 8, 6))
IMAGE = nm.MassImage.from_array(CUBE // 16, MZ)
OTHER = nm.MassImage.from_array(CUBE // 32, MZ)
HELD = "another program is using it"
on_windows = pytest.mark.skipif(os.name != "nt", reason="only Windows guards an open file")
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


@pytest.fixture
def hold(watch):
    """Keep a file from being read: on Windows as another program would, elsewhere by a mock."""

    @contextlib.contextmanager
    def refuse(file):
        def check(event, arguments):
            if event == "open" and str(arguments[0]) == str(file):
                raise PermissionError(errno.EACCES, "Permission denied", str(file))

        watch(check)
        yield
        WATCHERS.clear()

    return held if os.name == "nt" else refuse


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def assert_each_is_named(path, files, hold):
    cause = HELD if os.name == "nt" else "Permission denied"
    for file in files:
        with hold(file), pytest.raises(nm.MassImageError, match=f"{file.name}: {cause}"):
            nm.open(path)
    nm.open(path).close()


@pytest.mark.parametrize("name", IMAGE_WRITERS)
def test_the_file_that_cannot_be_read_is_named(tmp_path, hold, name):
    WRITERS[name](IMAGE, tmp_path / name)
    assert_each_is_named(tmp_path / name, files_in(tmp_path), hold)


@on_windows
def test_a_file_that_was_refused_can_be_replaced_at_once(tmp_path):
    binary = nm.write(IMAGE, tmp_path / "a.imzML", mode="continuous").with_suffix(".ibd")
    sound = binary.read_bytes()
    binary.write_bytes(sound[:16] + b"\xff" * (len(sound) - 16))
    gc.disable()
    try:
        with contextlib.suppress(nm.MassImageError):
            nm.open(tmp_path / "a.imzML")
            pytest.fail("it opened")
        binary.write_bytes(sound)
    finally:
        gc.enable()
    with nm.open(tmp_path / "a.imzML") as image:
        assert_array_equal(dense(image), CUBE // 16)


def test_a_line_that_cannot_be_read_is_not_left_out(tmp_path, hold):
    folder = test_qtegra.write(tmp_path, "lines", cube=test_qtegra.CUBE[:3])
    assert_each_is_named(folder, files_in(folder), hold)


@on_windows
@pytest.mark.parametrize("name", [name for name in WRITERS if "loose" not in name])
def test_the_file_that_cannot_be_replaced_is_named_and_all_stay(tmp_path, name):
    WRITERS[name](IMAGE, tmp_path / name)
    before = {file: file.read_bytes() for file in files_in(tmp_path)}
    for file in before:
        with file.open("rb"), pytest.raises(nm.MassImageError, match=f"{file.name}: {HELD}"):
            WRITERS[name](OTHER, tmp_path / name, overwrite=True)
        assert {file: file.read_bytes() for file in files_in(tmp_path)} == before


@on_windows
def test_the_file_that_keeps_its_folder_from_being_replaced_is_named(tmp_path):
    path = nm.write(IMAGE, tmp_path / "a.mspix", "mspix-loose")
    refusal = pytest.raises(nm.MassImageError, match=f"metadata.json: {HELD}")
    with (path / "metadata.json").open("rb"), refusal, naming(path):
        # Wine would rename the folder, so this is the error that Windows gives.
        raise OSError(0, "Access is denied", str(path), 5, str(tmp_path / "b.partial" / "old"))


@pytest.mark.parametrize("name", WRITERS)
def test_read_only_files_are_replaced_and_leave_nothing(tmp_path, name):
    WRITERS[name](IMAGE, tmp_path / name)
    for file in files_in(tmp_path):
        file.chmod(stat.S_IREAD)
    WRITERS[name](OTHER, tmp_path / name, overwrite=True)
    assert not list(tmp_path.glob(".*"))
    if name in IMAGE_WRITERS:
        with nm.open(tmp_path / name) as image:
            assert_array_equal(dense(image), CUBE // 32)


def test_old_files_that_could_not_be_deleted_go_with_the_next_write(tmp_path):
    (old := tmp_path / ".napari-mspix-x.partial" / "old" / "a.mspix").mkdir(parents=True)
    (old / "metadata.json").touch(stat.S_IREAD)
    old.chmod(stat.S_IREAD | stat.S_IEXEC)
    nm.write(IMAGE, tmp_path / "b.mspix")
    assert [path.name for path in tmp_path.iterdir()] == ["b.mspix"]
