import mspix
import numpy as np
import pytest

import napari_mspix as nm
from peers.conftest import SHAPE


@pytest.mark.parametrize("options", [{}, {"format": "mspix-loose", "numpy_names": True}])
def test_the_reference_library_reads_it(case, tmp_path, options):
    reference = mspix.Mspix(str(nm.write(case.image, tmp_path / "out.mspix", **options)))
    found = {}
    for y, x in np.ndindex(SHAPE):
        channels, values = reference.get_pixels(y * SHAPE[1] + x)
        if (x + 1, y + 1) in case.spectra or values.any():
            found[x + 1, y + 1] = reference.spectral_channels[channels], values
    # It has one axis, on which centroids lie in their bins.
    case.assert_read(found, mz_error=3e-6 if case.image.source.info.own_mz else 0)
