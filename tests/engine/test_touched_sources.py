"""A tag on a source keeps its cache. An edit never does, however well it is hidden."""

import os
import pickle
import shutil
import sys
import time

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.engine.cache import contents
from tests.formats.writers import IMAGE_WRITERS
from tests.images import write_mspix

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no change time")
CUBE = np.ones((300, 300, 2), "u2")


def tag(path):
    time.sleep(0.02)  # change times tick coarsely
    before = path.stat().st_ctime_ns
    try:
        os.setxattr(path, "user.colour", os.urandom(4))
    except (AttributeError, OSError):  # this too moves nothing but the change time
        path.chmod(path.stat().st_mode)
    assert path.stat().st_ctime_ns != before


def protect(path):
    time.sleep(0.02)
    path.chmod(path.stat().st_mode ^ 0o040)


def edit(path):
    """Add 8 to one value between the samples of a fingerprint, and restore the time."""
    before = path.stat()
    time.sleep(0.02)
    with path.open("r+b") as stream:
        stream.seek(100_000)
        stream.write(b"\x09\0")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def seen(path):
    with nm.open(path) as image:
        return image.has_index, image.tic().sum().compute()


@pytest.fixture
def indexed(tmp_path):
    path = write_mspix(tmp_path / "a.mspix", CUBE, [1, 2])
    with nm.open(path) as image:
        image.build_index()
        image.tic().compute()
    return path


@pytest.mark.parametrize("name", IMAGE_WRITERS)
def test_every_format_keeps_its_index_through_tags_and_permissions(tmp_path, name):
    IMAGE_WRITERS[name](nm.MassImage.from_array(CUBE[:5, :6], [1, 2]), tmp_path / name)
    with nm.open(tmp_path / name) as image:
        image.build_index()
        for touch in (tag, protect, tag):
            for file in filter(os.path.isfile, tmp_path.rglob("*")):
                touch(file)
            assert seen(tmp_path / name) == (True, 60)
        with pickle.loads(pickle.dumps(image)) as on_a_worker:
            assert on_a_worker.has_index


@pytest.mark.parametrize("reopened", [False, True])
@pytest.mark.parametrize("steps", [[edit], [tag, edit], [edit, tag], [protect, edit]])
def test_a_hidden_edit_is_found_whatever_else_was_done(indexed, monkeypatch, steps, reopened):
    monkeypatch.setattr(contents, "_STEP", 4096)
    for step in steps:
        step(indexed / "intensities.u16")
        if reopened:
            seen(indexed)
    assert seen(indexed) == (False, CUBE.sum() + 8)


def test_an_edit_before_indexing_does_not_vouch_for_what_was_kept_earlier(tmp_path):
    path = write_mspix(tmp_path / "a.mspix", CUBE, [1, 2])
    with nm.open(path) as image:
        image.tic().compute()
        edit(path / "intensities.u16")
        image.build_index()
    assert seen(path) == (False, CUBE.sum() + 8)


def test_a_study_sees_a_hidden_edit_of_a_section(indexed, tmp_path):
    paths = [indexed, shutil.copytree(indexed, tmp_path / "b.mspix")]
    for added in (0, 8):
        with nm.combine(paths) as study:
            assert study.spectrum(statistic="sum").intensity.sum() == 2 * CUBE.sum() + added
        edit(indexed / "intensities.u16")


def test_a_tagged_source_is_compared_once_and_that_can_be_cancelled(indexed, monkeypatch):
    def cancel(_):
        if sys._getframe(2).f_code.co_name == "_read":
            raise nm.Cancelled

    tag(indexed / "intensities.u16")
    with pytest.raises(nm.Cancelled):
        nm.open(indexed, progress=cancel)
    assert seen(indexed) == (True, CUBE.sum())
    monkeypatch.delattr(contents, "checksum")
    assert seen(indexed) == (True, CUBE.sum())
