import warnings

import numpy as np
import pytest
from pyimzml.ImzMLParser import ImzMLParser

import napari_mspix as nm
from tests.images import dense

FILES = [
    ("spec-1.1.1/Example_Continuous.imzML", (3, 3), 1450.2994, 100),
    ("spec-1.1.1/Example_Processed.imzML", (3, 3), 1450.2994, 100),
    ("thyra-old/test_continuous.imzML", (14, 26), 5630, None),
    ("thyra-old/test_processed.imzML", (14, 26), 5630, None),
    ("thyra-handmade/iontof_sparse.imzML", (4, 4), 3150, 4.40625),
    ("thyra-handmade/unit_nanometre.imzML", (2, 2), 1500, 4.40625),
    ("galaxy-cardinal/Combat_40pixel.imzML", (54, 73), 3246.7542, 1),
    ("galaxy-cardinal/picked.imzml", (3, 17), 492.05465, 100),
    ("galaxy-cardinal/spatial_DGMM_input.imzML", (20, 20), 6742.4323, 1),
    ("galaxy-masspix/cut_masspix.imzML", (21, 21), 2.8271259e11, None),
    ("metaspace/Untreated_3_434_tiny.imzML", (4, 2), 5.4743048e10, None),
    ("pewlib/test.imzML", (2, 2), 280818, 30),
    ("pym2aia/test.imzML", (4, 5), 4.4420106e9, 20),
]


@pytest.mark.parametrize(("name", "shape", "total", "pixel_size"), FILES)
def test_every_point_is_where_pyimzml_has_it(shared_data, name, shape, total, pixel_size):
    path = shared_data / "imzml" / name
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nm.MassImageWarning)
        image = nm.open(path)
    assert len(caught) == name.startswith("pewlib")  # its UUID does not match
    with image, warnings.catch_warnings(action="ignore"), ImzMLParser(path, ibd_file=None) as other:
        assert image.shape == shape
        assert image.pixel_size_um == (pixel_size and (pixel_size, pixel_size))
        assert image.tic().compute().sum() == pytest.approx(total, rel=1e-7)
        origin = image.metadata.get("origin", {"x": 1, "y": 1})
        expected, sampled = np.zeros((*shape, len(image.mz))), np.zeros(shape, bool)
        with path.with_suffix(".ibd").open("rb") as other.m:
            for number, (x, y, _) in enumerate(other.coordinates):
                mz, values = other.getspectrum(number)
                pixel, channels = (y - origin["y"], x - origin["x"]), np.searchsorted(image.mz, mz)
                np.testing.assert_array_equal(image.mz[channels], mz)
                np.add.at(expected[pixel], channels, values)
                sampled[pixel] = True
        np.testing.assert_array_equal(dense(image), expected)
        np.testing.assert_array_equal(image.sampled().compute(), sampled)


def test_a_minimal_header_is_enough(shared_data):
    with nm.open(shared_data / "imzml/maldiquantforeign/tiny_continuous.imzML") as image:
        assert image.tic().compute().tolist() == [[40, 40]]  # the totals that its XML states


def test_arrays_of_different_lengths_name_the_pixel(shared_data):
    with pytest.raises(nm.MassImageError, match="x = 2, y = 1 has 1,999 m/z values but 1,997"):
        nm.open(shared_data / "imzml/i2nca/cc.imzML")
