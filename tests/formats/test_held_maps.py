"""What a study keeps open, where the limit on that cannot be raised."""

import contextlib

import numpy as np
import psutil
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from tests.formats.test_many_sections import check, few_files, never_more, sections  # noqa: F401
from tests.formats.writers import IMAGE_WRITERS

pytestmark = pytest.mark.usefixtures("never_more")


def test_51_packed_sections_with_indexes_need_fewer_than_256_files(tmp_path, few_files):  # noqa: F811
    paths = sections(tmp_path, "mspix.mspix", 51)
    few_files(256)
    with contextlib.ExitStack() as stack:
        images = [stack.enter_context(nm.open(path)) for path in paths]
        for image in images:
            image.build_index()
        check(stack.enter_context(nm.combine(images)))


@pytest.mark.usefixtures("few_files")
@pytest.mark.parametrize("name", IMAGE_WRITERS)
def test_only_hdf5_keeps_a_file_open(tmp_path, name):
    profiles = nm.MassImage.from_array(np.ones((4, 5, 300), "u2"), np.linspace(100, 101, 300))
    IMAGE_WRITERS[name](profiles, path := tmp_path / name)
    before = len(psutil.Process().open_files())
    with nm.open(path) as image:
        image.build_index()
        image.tic().compute()
        image.spectrum(nm.Roi.rectangle((0, 0), (3, 3)))
        corrected = analysis.remove_baseline(image, half_width=2)
        corrected.tic().compute()
        is_hdf5 = name in ("mspix.mspix", "openmsi.h5", "massvision-h5.h5")
        assert len(psutil.Process().open_files()) - before == is_hdf5
