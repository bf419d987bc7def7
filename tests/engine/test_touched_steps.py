"""What was made by a step outlasts a tag on its source, and never an edit."""

import pickle

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.processing.baseline import RemoveBaseline
from tests.engine.test_touched_sources import CUBE, edit, pytestmark, tag  # noqa: F401
from tests.images import write_mspix


@pytest.mark.filterwarnings("ignore:.*its stored totals are missing or wrong")
def test_a_baseline_and_its_index_are_kept(tmp_path, monkeypatch):
    path = write_mspix(
        tmp_path / "a.mspix", np.ones((30, 20, 300), "u2"), np.linspace(100, 101, 300)
    )
    with nm.open(path) as image, analysis.remove_baseline(image, half_width=2) as corrected:
        corrected.build_index()
        pickled = pickle.dumps(corrected)
    tag(path / "intensities.u16")
    with monkeypatch.context() as patch:
        patch.delattr(RemoveBaseline, "_corrected")
        with pickle.loads(pickled) as on_a_worker:
            assert (on_a_worker.has_index, on_a_worker.tic().sum().compute()) == (True, 0)
    edit(path / "intensities.u16")
    with nm.open(path) as image, analysis.remove_baseline(image, half_width=2) as corrected:
        assert (corrected.has_index, corrected.tic().sum().compute()) == (False, 8)


def test_a_calibrated_image_sees_a_hidden_edit(tmp_path):
    path = write_mspix(tmp_path / "a.mspix", CUBE, [1, 2])
    for added in (0, 8):
        with nm.open(path) as image:
            calibrated = image.with_mz(image.mz + 1)
            assert calibrated.spectrum(statistic="sum").intensity.sum() == CUBE.sum() + added
        edit(path / "intensities.u16")
