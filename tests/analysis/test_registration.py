"""A few small trials. The long ones, on real sections, are in benchmarks/registration.py."""

import numpy as np
import pytest
from PIL import Image

import napari_mspix as nm
from napari_mspix.analysis.registration import register
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.geometry.grids import to_pixels
from tests.analysis.stains import invented, miss, stain

CUBE, SPECIMEN = invented(1, 72)
SMALL = {"scales": (2, 2.5), "tears": 1}


def test_a_mirrored_picture_lands_on_oblong_pixels_where_only_tissue_was_sampled(tmp_path):
    cube, specimen = invented(1, 100)
    picture, truth = stain(specimen, 1, **SMALL)
    if np.linalg.det(truth) > 0:
        picture, truth = picture[::-1], truth @ [[-1, 0, len(picture) - 1], [0, 1, 0], [0, 0, 1]]
    Image.fromarray(picture).save(path := tmp_path / "stain.png")
    tissue = specimen.tissue.reshape(50, 2, -1).all(axis=1)
    image = nm.MassImage.from_array(
        cube.reshape(50, 2, -1, 6).sum(axis=1), pixel_size_um=(20, 10), sampled=tissue
    )
    fractions = []
    with recorded_warnings() as warnings:
        alignment = register(image, path, progress=fractions.append)
    assert miss(alignment, np.linalg.inv(to_pixels((2, 1))) @ truth, tissue) < 0.7
    assert (alignment.path, alignment.mass_points, warnings) == (path, (), [])
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_a_distorted_section_gets_a_warning():
    picture, _ = stain(SPECIMEN, 2, bend=1.2, **SMALL)
    image = nm.MassImage.from_array(CUBE, 100.0 + np.arange(6))
    with pytest.warns(nm.MassImageWarning, match="parts of the tissue are off"):
        register(image, picture, [nm.Window(mz, mz) for mz in (100, 102, 103, 105)])


def test_another_tissue_with_the_same_round_outline_is_refused():
    (cube, _), (_, other) = invented(2, 56, roundness=0), invented(3, 56, roundness=0)
    with pytest.raises(nm.MassImageError, match="clearly best.*landmarks"):
        register(nm.MassImage.from_array(cube), stain(other, 0, **SMALL)[0])


def test_what_cannot_be_aligned_is_refused_with_the_way_out():
    image = nm.MassImage.from_array(CUBE)
    with pytest.raises(nm.MassImageError, match="aligned to one section"):
        register(nm.combine({"a": image, "b": image}), np.ones((9, 9)))
    with pytest.raises(nm.MassImageError, match="too little tissue.*landmarks"):
        register(nm.MassImage.from_array(0 * CUBE), np.ones((9, 9)))


def test_it_can_be_cancelled_during_the_search():
    def stop(fraction):
        if fraction >= 0.4:
            raise nm.Cancelled

    with pytest.raises(nm.Cancelled):
        register(nm.MassImage.from_array(CUBE), np.ones((99, 99)), progress=stop)
