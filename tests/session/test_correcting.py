"""What is typed as a known peak, or as references for the drift."""

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.session import correcting
from tests.plugin.players import Desk

PE_MINUS_H, PE_PLUS_H, SM_PLUS_K = 766.5392, 768.5538, 741.5307


@pytest.fixture
def opened(tmp_path):
    def open_image(polarity):
        cube, metadata = np.ones((2, 2, 2), "u2"), {"polarity": polarity}
        image = nm.MassImage.from_array(cube, [741.53, 766.54], metadata=metadata)
        exploration = desk.open(nm.write(image, tmp_path / "a.mspix"))
        desk.finish()
        return exploration

    desk = Desk()
    yield open_image
    desk.close_all()


@pytest.mark.parametrize(("polarity", "mz"), [("negative", PE_MINUS_H), ("positive", PE_PLUS_H)])
def test_a_lipid_without_an_adduct_has_that_of_the_polarity(opened, polarity, mz):
    exploration = opened(polarity)
    exploration.set(references="PE 38:4")
    assert correcting.references(exploration) == pytest.approx([mz], abs=1e-4)
    exploration.edit(window=nm.Window(766, 767))
    correcting.add_known_peak(exploration, "PE 38:4")
    assert exploration.document.settings.known_peaks[0][1] == pytest.approx(mz, abs=1e-4)


def test_references_are_split_between_ions_and_never_within_a_name(opened):
    exploration = opened("positive")
    for typed, expected in {
        "SM 34:1;O2 [M+K]+; 273.04": [SM_PLUS_K, 273.04],
        "273,04;SM 34:1;2 [M+K]+;PE 38:4": [273.04, SM_PLUS_K, PE_PLUS_H],
        "SM 18:1;O2/16:0 [M+K]+, PE 38:4;273.04": [SM_PLUS_K, PE_PLUS_H, 273.04],
        "PE 38:4;7.016": [PE_PLUS_H, 7.016],
        "273.04 409.06,545.07": [273.04, 409.06, 545.07],
    }.items():
        exploration.set(references=typed)
        assert correcting.references(exploration) == pytest.approx(expected, abs=1e-4), typed
