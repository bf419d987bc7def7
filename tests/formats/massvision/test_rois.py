import csv

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.massvision import cells, write_rois
from tests.images import random_cube

CUBE, MZ = random_cube()
SAMPLED = np.random.default_rng(1).random(CUBE.shape[:2]) < 0.8
IMAGE = nm.MassImage.from_array(CUBE, MZ, sampled=SAMPLED)


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("tile_values", [30, 300])
def test_each_sampled_pixel_of_each_roi_gets_a_row(tmp_path, monkeypatch, tile_values):
    monkeypatch.setattr(cells, "TILE_VALUES", tile_values)
    masks = np.random.default_rng(2).random((2, 6, 9)) < 0.5
    masks[0, :, :2] = False
    rois = dict(zip(['Tumör, "A"', "=1+1"], map(nm.Roi.from_mask, masks), strict=True))
    header, *rows = read(write_rois(IMAGE, rois, tmp_path / "a.csv"))
    assert header == ["Slide", "Class", "Y", "X", *map(str, MZ)]
    assert rows == [
        ["array", name, *map(str, (y, x, *CUBE[y, x]))]
        for name, mask in zip(['tumör, "a"', "'=1+1"], masks, strict=True)
        for y, x in np.argwhere(mask & SAMPLED)
    ]


def test_peaks_are_summed(tmp_path):
    y, x = np.argwhere(SAMPLED)[5]
    path = write_rois(
        IMAGE, {"a": nm.Roi.pixel(y, x)}, tmp_path / "a.csv", peaks=[nm.Window(0, 2e3)]
    )
    assert [row[4:] for row in read(path)] == [["1000.0"], [str(CUBE[y, x].sum())]]


def test_rois_outside_the_image_are_refused(tmp_path):
    with pytest.raises(nm.MassImageError, match="none of the image's sampled pixels"):
        write_rois(IMAGE, {"a": nm.Roi.pixel(99, 99)}, tmp_path / "a.csv")
