"""Work with a declared axis, planes, a bin and an isotope ratio, as release 0.3.0 saved it."""

import shutil

import numpy as np
import pytest

from napari_mspix.model.errors import recorded_warnings
from napari_mspix.session import outputs
from napari_mspix.session.isotopes import IsotopeRatio
from napari_mspix.session.measuring import roi_names
from napari_mspix.work import storage
from tests.released import record


def test_the_axis_is_still_time_and_the_cell_has_its_ratio(tmp_path):
    folder = shutil.copytree(record.HERE / "counts", tmp_path / "counts")
    times, stack = storage.read_work(folder / "counts.mspix.json").documents
    with outputs.opened(times, None) as given:
        assert given.image.axis.kind == "time"
    assert (stack.settings.picture_smoothing, stack.settings.fade) == (1.5, False)
    with recorded_warnings(), outputs.opened(stack, None) as given:
        ratio = IsotopeRatio.of(stack, given.ions(), roi_names(stack))
        (row,) = ratio.table(stack, given.sources, None).itertuples()
    planes = np.frombuffer((folder / "stack.im").read_bytes()[-4 * 3 * 36 * 36 * 2 :], "<u2")
    planes = planes.reshape(4, 3, 36, 36)[1:, :2].astype(float)
    planes /= 1 - planes * 44e-9 / 0.001
    sums = sum(own[:, 22 + 2 * n : 28 + 2 * n, 22:28].sum((1, 2)) for n, own in enumerate(planes))
    assert [row.numerator, row.denominator] == pytest.approx(sums)
    assert row.delta == pytest.approx(1000 * (sums[0] / sums[1] / 0.004 - 1))
