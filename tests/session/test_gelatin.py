"""A laser's run with gelatin standards, from its two files to amounts, without a window."""

import numpy as np
import pytest

from napari_mspix.analysis.amounts.amount_lists import ALL
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.processing.blank import SubtractBlank
from napari_mspix.processing.sensitivity import CorrectSensitivity
from napari_mspix.session import correcting, standards
from napari_mspix.session.methods import methods_text
from napari_mspix.session.outputs import Outputs
from tests.formats.laser.runs import Raster, Run, even
from tests.plugin.players import Desk

LEVELS = 0, 5, 10, 25, 50, 100


def quantified_run(folder):
    before, after = (
        [Raster(f"Gel {level} {when}", even(2e4 * level), 2) for level in LEVELS]
        for when in ("before", "after")
    )
    patterns = [*before, Raster("Brain", even(2e4 * 29)), *after]
    run = Run(patterns, washout=0.15, sensitivity=lambda share: 1 - 0.15 * share)
    desk = Desk()
    now = desk.open(run.write(folder)[0])
    for step in (SubtractBlank(), CorrectSensitivity(tuple(p.name for p in before + after))):
        correcting.set_step(now, step)
        desk.finish()
    standards.add_sections(now)
    gels = (roi for roi in now.document.rois if roi.name != "Brain")
    standards.change(now, amounts={ALL: {roi.key: float(roi.name.split()[1]) for roi in gels}})
    desk.finish()
    return desk, now


def test_sections_are_standards_and_the_table_starts_at_the_tissue(tmp_path):
    desk, now = quantified_run(tmp_path)
    assert (desk.told, now.test.roi) == ([], "Brain")
    given = Outputs(now.document, now.sources)
    with recorded_warnings():
        table = given.table(given.ions()).table.query("roi == 'Brain' and n_pixels > 0")
    assert table["amount"].tolist() == pytest.approx(np.full(3, 29), rel=0.01)
    assert "10 standards at 5, 10, 25, 50, 100 µg/g, and 2 blanks" in methods_text(given)
    desk.close_all()
