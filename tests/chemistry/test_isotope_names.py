"""A channel is found as 31P and as P31 alike."""

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis


def image_of(names, mz):
    return nm.MassImage.from_array(np.array([[[2.0, 10.0]]]), mz, names=names)


@pytest.mark.parametrize("mz", [None, [31, 56], [30.974, 55.935]])
@pytest.mark.parametrize("names", [["31P", "56Fe"], ["P31", "Fe56"], ["31P (KED)", "Fe56 (KED)"]])
@pytest.mark.parametrize(("p", "fe"), [("31P", "56Fe"), ("P31", "Fe56")])
def test_either_order_names_the_channel(names, mz, p, fe):
    image = image_of(names, mz)
    found = [image.read(text).item() for text in (p, fe, f"{fe} / {p}", f"{p} + {fe}")]
    assert found == [2, 10, 5, 12]
    assert image.read(fe, normalize=p).item() == 5
    assert analysis.roi_table(image, None, [fe])["mean"].item() == 10


def test_a_transition_is_found_either_way():
    image = image_of(["P31→47", "S32→48"], [47, 48])
    assert [image.read(text).item() for text in ("31P -> 47", "32S", "S32")] == [2, 10, 10]


def test_a_marker_is_not_taken_for_an_isotope():
    image = image_of(["CD106", "CD45"], [150, 160])
    with pytest.raises(nm.MassImageError):
        image.read("106Cd")


def test_a_mass_list_names_channels_either_way():
    listed = analysis.parse_mass_list("name,mz\n31P,30.974\nFe56,55.935")
    table = analysis.roi_table(image_of(["P31", "56Fe"], [31, 56]), None, listed)
    assert table["mean"].tolist() == [2, 10]
