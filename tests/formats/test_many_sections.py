"""Large studies, where a process starts with 256 open files at most, as on macOS."""

import shutil

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix.formats.shared import reading
from tests.formats.writers import IMAGE_WRITERS
from tests.images import random_cube

CUBE, MZ = random_cube(0, (4, 5, 6))
CUBE //= 16


@pytest.fixture
def few_files():
    resource = pytest.importorskip("resource", reason="Windows has no such limit")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    yield lambda most: resource.setrlimit(resource.RLIMIT_NOFILE, (most, limits[1]))
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.fixture
def never_more(monkeypatch):
    """As after ``ulimit -n 256``, which a process cannot take back."""
    monkeypatch.setattr(reading, "allow_many_files", lambda: None)


def sections(folder, name, count):
    (first := folder / "0").mkdir()
    IMAGE_WRITERS[name](nm.MassImage.from_array(CUBE, MZ), first / name)
    return [
        first / name,
        *(shutil.copytree(first, folder / str(n)) / name for n in range(1, count)),
    ]


def check(study):
    ion = study.ion_image(nm.Window.around(MZ[2], da=0.001)).compute()
    for region in study.sections.values():
        assert_array_equal(ion[region.slices], CUBE[..., 2])
    wanted = len(study.sections) * CUBE.sum((0, 1), dtype=np.int64)
    assert_array_equal(study.spectrum(statistic="sum").intensity, wanted)


@pytest.mark.long
@pytest.mark.parametrize("name", IMAGE_WRITERS)
def test_300_sections_open(tmp_path, few_files, name):
    paths = sections(tmp_path, name, 300)
    few_files(256)
    with nm.combine(paths) as study:
        check(study)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # numpy's, when it can open no more
def test_the_limit_is_raised_or_else_explained(tmp_path, few_files, request):
    paths = sections(tmp_path, "mspix.mspix", 30)
    few_files(psutil.Process().num_fds() + 20)
    with nm.combine(paths) as study:
        check(study)
    request.getfixturevalue("never_more")
    few_files(psutil.Process().num_fds() + 20)
    with pytest.raises(nm.MassImageError, match=r"mspix: too many files are open.*ulimit -n"):
        nm.combine(paths)
