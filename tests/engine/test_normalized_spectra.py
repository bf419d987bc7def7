import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from tests.images import random_cube, write_mspix


@pytest.mark.parametrize("statistic", ["sum", "mean", "max"])
@pytest.mark.parametrize("kind", ["tic", "rms", "max", "ion"])
def test_each_pixel_is_normalised_before_they_are_combined(statistic, kind, tmp_path, small_tiles):
    cube, mz = random_cube()
    values, reference = cube.astype(float), nm.Window(mz[2], mz[3])
    norms = {
        "tic": values.sum(axis=2),
        "rms": np.sqrt((values**2).mean(axis=2)),
        "max": values.max(axis=2),
        "ion": values[..., 2:4].sum(axis=2),
    }[kind]
    scaled, by = (
        values / np.where(norms, norms, np.inf)[..., None],
        reference if kind == "ion" else kind,
    )
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz, shuffle=1)) as image:
        for roi, part in ((None, scaled), (nm.Roi.rectangle((1, 2), (4, 7)), scaled[1:5, 2:8])):
            spectrum = image.spectrum(roi, statistic, normalize=by)
            assert_allclose(spectrum.intensity, getattr(part, statistic)(axis=(0, 1)))
            assert spectrum.normalize == by


def test_the_mean_of_a_public_file_is_that_of_its_normalised_pixels(shared_data):
    with nm.open(shared_data / "faults/normalised_mean.imzML") as image:
        spectrum = image.spectrum(None, "mean", normalize="tic")
    assert spectrum.intensity[spectrum.mz == 100] == pytest.approx(0.5)
