import gc
import os
import sys

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from napari_mspix.engine.cache.maps import map_array
from tests.conftest import open_files

VALUES = np.random.default_rng(0).integers(0, 256, 200_003, "u1")


@pytest.fixture
def path(tmp_path):
    VALUES.tofile(tmp_path / "values")
    return tmp_path / "values"


@pytest.mark.parametrize("offset", [0, 3, 4096, 65_536, 70_001, len(VALUES) - 24_000])
def test_a_map_is_what_numpy_reads(path, offset):
    mapped = map_array(path, ">u4", (20, 300), offset)
    assert_array_equal(mapped, np.fromfile(path, ">u4", 6000, offset=offset).reshape(20, 300))
    assert not mapped.flags.writeable


def test_nothing_beyond_the_end_is_mapped(path):
    with pytest.raises(ValueError, match="200,003 bytes"):
        map_array(path, "u1", (4,), len(VALUES) - 3)


def test_a_map_lasts_as_long_as_its_last_view_and_holds_no_descriptor(path):
    view = map_array(path, "u1")[5:]
    gc.collect()
    assert_array_equal(view, VALUES[5:])
    if os.name != "nt":
        assert str(path) not in [file.path for file in psutil.Process().open_files()]
    if sys.platform != "darwin":
        assert open_files(path.parent)
    del view
    assert not open_files(path.parent)
