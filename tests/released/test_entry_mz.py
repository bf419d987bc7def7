"""An mspix with each entry's own m/z, as release 0.2.0 writes it, keeps opening."""

from pathlib import Path

import pytest

import napari_mspix as nm

FOLDER = Path(__file__).parent / "entry-mz"
#: Each pixel's m/z and value. Never change these.
POINTS = [[(500.0001, 1), (500.0004, 2), (700.25, 3)], [], [(499.9998, 4), (700.2501, 5)]]


@pytest.mark.parametrize("name", ["packed.mspix", "loose.mspix"])
def test_every_point_is_where_it_was(name):
    with nm.open(FOLDER / name) as image:
        assert image.tic().compute().tolist() == [[6, 0, 9]]
        for column, points in enumerate(POINTS):
            for mz, value in points:
                assert image.read(nm.Window(mz, mz)).tolist() == [
                    [value * (k == column) for k in range(3)]
                ]
