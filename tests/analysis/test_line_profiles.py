import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis


@pytest.mark.parametrize(
    ("vertices", "width", "words"),
    [
        ([(0, 0), (0, 2e7)], 1, "20,000,000 long.*Bring the vertices closer"),
        ([(0, -1e308), (0, 1e308)], 1, "Bring the vertices closer"),
        ([(0, 0), (0, 3)], 10**7, "width is 10,000,000. Give a smaller width"),
        ([(1, 1), (1, 1)], 10**12, "Give a smaller width"),
    ],
)
def test_a_profile_that_is_too_large_names_the_argument(vertices, width, words):
    image = nm.MassImage.from_array(np.ones((4, 4, 1)), [23.0])
    with pytest.raises(nm.MassImageError, match=words):
        analysis.line_profile(image, [nm.Window(22, 24)], vertices, width)
