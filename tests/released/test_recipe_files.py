"""A calibrated study whose sections had steps of their own, as release 0.3.0 wrote and saved it."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from tests.released import record

FILES = [
    path.name
    for path in sorted((record.HERE / "recipes").glob("study*"))
    if not path.name.endswith((".ibd", ".facts.json"))
]


@pytest.mark.filterwarnings("ignore:.*its sections differ in baseline")
@pytest.mark.parametrize("name", FILES)
def test_it_opens_with_its_steps_and_sections(name, tmp_path):
    folder = shutil.copytree(record.HERE / "recipes", tmp_path / "recipes")
    is_work = name.endswith(".json")
    with analysis.load_work(folder / name).open() if is_work else nm.open(folder / name) as study:
        assert [str(step) for step in study.recipe] == [
            "The m/z axis was rescaled by one known peak (x at m/z 100.06, found at 100.05)."
        ]
        assert_allclose(study.mz, (100 + np.arange(40) / 100) * 100.06 / 100.05)
        table = analysis.roi_table(study, None, [nm.Window(100, 101)])
        assert table["section"].tolist() == ["flat µ", "other"]
        for section, total in zip(study.source.info.facts.sections, table["sum"], strict=True):
            assert [step.half_width for step in section.recipe] == [2]
            with nm.replay(folder / "raw.mspix", section.recipe) as again:
                assert again.tic().sum() == total > 0
