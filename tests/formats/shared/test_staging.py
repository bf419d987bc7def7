import itertools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared import staging
from tests.conftest import ROOT
from tests.formats.writers import IMAGE_WRITERS, SLOW_WRITERS, WRITERS
from tests.images import dense, random_cube

OLD = nm.MassImage.from_array(np.ones((2, 3, 4), "u2"), [1, 2, 3, 4])
CUBE, MZ = random_cube(0, (30, 40, 12))
NEW = nm.MassImage.from_array(CUBE // 16, MZ)

STOP_HALF_WAY = """
import sys, threading
from pathlib import Path
from napari_mspix.formats.shared import staging
from tests.formats.shared.test_staging import NEW, WRITERS

def stop(*_):
    arrived.release()
    threading.Event().wait()

arrived, staging._flush = threading.Semaphore(0), stop
for name, write in WRITERS.items():
    options = {"overwrite": True, "progress": lambda done: done > 0.6 and stop()}
    threading.Thread(target=write, args=(NEW, Path(sys.argv[1], name)), kwargs=options).start()
    assert arrived.acquire(timeout=200)
print(flush=True)
"""


def contents(folder, hidden=True):
    files = (path for path in folder.rglob("*") if path.is_file() or path.name.startswith("."))
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in files
        if hidden or not path.relative_to(folder).parts[0].startswith(".")
    }


@pytest.fixture(params=WRITERS)
def existing(request, tmp_path):
    """A target that exists, its writer, and a check that the folder is as it was."""
    target, write = tmp_path / request.param, WRITERS[request.param]
    write(OLD, target)
    before = contents(tmp_path)
    return target, write, lambda: contents(tmp_path) == before


def test_an_existing_target_is_replaced_only_when_asked(existing, tmp_path):
    target, write, unchanged = existing
    with pytest.raises(nm.MassImageError, match="exists already"):
        write(NEW, target)
    assert unchanged()
    write(NEW, target, overwrite=True)
    assert not list(tmp_path.glob(".*"))
    if target.name in IMAGE_WRITERS:
        with nm.open(target) as image:
            assert (dense(image) == CUBE // 16).all()


@pytest.mark.parametrize("existing", SLOW_WRITERS, indirect=True)
def test_a_cancel_leaves_the_old_file_and_nothing_else(existing, small_tiles):
    target, write, unchanged = existing

    def cancel(fraction):
        if fraction > 0.6:
            raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        write(NEW, target, overwrite=True, progress=cancel)
    assert unchanged()


def test_a_full_disk_leaves_the_old_file_and_nothing_else(existing):
    resource = pytest.importorskip("resource", reason="only POSIX can limit a file's size")
    target, write, unchanged = existing
    write(NEW, target.with_name(f"warm{target.name}"))  # so that no kernel is cached meanwhile
    for path in target.parent.glob("warm*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (700, limits[1]))
    try:
        with pytest.raises(nm.MassImageError, match=target.stem):
            write(NEW, target, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert unchanged()


def test_a_kill_leaves_every_old_file_whole_and_the_next_write_tidies_up(tmp_path):
    for name, write in WRITERS.items():
        write(OLD, tmp_path / name)
    before = contents(tmp_path)
    command = [sys.executable, "-c", STOP_HALF_WAY, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as writer:
        try:
            assert writer.stdout.readline()
            staging.clear_leftovers(tmp_path)
            assert len(list(tmp_path.glob(".*"))) == len(WRITERS)  # those of a live writer stay
        finally:
            writer.kill()
    assert contents(tmp_path, hidden=False) == before
    nm.write(OLD, tmp_path / "next.mspix").unlink()
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("name", "steps"), [("imzml.imzML", 4), ("mspix-loose.mspix", 2)])
def test_a_kill_between_the_last_renames_is_undone(tmp_path, monkeypatch, name, steps):
    WRITERS[name](OLD, tmp_path / name)
    before, rename = contents(tmp_path), Path.rename
    for fatal in range(steps):

        def die(path, target, count=itertools.count(), fatal=fatal):  # noqa: B008
            if next(count) == fatal:
                raise SystemExit
            return rename(path, target)

        with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
            patch.setattr(Path, "rename", die)
            patch.setattr(staging, "_clear", lambda folder: None)
            WRITERS[name](NEW, tmp_path / name, overwrite=True)
        assert (tmp_path / name).exists() == (fatal == 0)  # never beside the wrong .ibd
        staging.clear_leftovers(tmp_path)
        assert contents(tmp_path) == before


@pytest.mark.parametrize("existing", IMAGE_WRITERS, indirect=True)
def test_the_open_source_is_never_the_target(existing):
    target, write, unchanged = existing
    with nm.open(target) as image:
        for name in (target, target.parent / "." / target.name, target / "inside.mspix"):
            with pytest.raises(nm.MassImageError, match="read from there|inside the image|folder"):
                write(image, name, overwrite=True)
    assert unchanged()


def test_old_files_are_not_put_back_over_newer_ones(tmp_path):
    leftover = tmp_path / ".napari-mspix-x.partial"
    for name in ("new/a.imzML", "old/a.imzML", "old/a.ibd", "../a.imzML", "../a.ibd"):
        (leftover / name).parent.mkdir(parents=True, exist_ok=True)
        (leftover / name).write_text(name)
    staging.clear_leftovers(tmp_path)
    assert (tmp_path / "a.ibd").read_text() == "../a.ibd"
    assert (leftover / "old" / "a.ibd").exists()


def test_a_folder_that_is_no_mspix_is_never_replaced(tmp_path):
    (tmp_path / "work.mspix").mkdir()
    (tmp_path / "work.mspix" / "thesis.txt").write_text("mine")
    with pytest.raises(nm.MassImageError, match="not replaced"):
        nm.write(NEW, tmp_path / "work.mspix", overwrite=True)
    assert (tmp_path / "work.mspix" / "thesis.txt").read_text() == "mine"
