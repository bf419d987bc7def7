import shutil

import numpy as np
from numpy.testing import assert_allclose

import napari_mspix as nm
from tests.plugin.players import Desk
from tests.released import record


def test_a_saved_study_opens_whole(tmp_path):
    for name in ("0.1.0", "study"):
        shutil.copytree(record.HERE / name, tmp_path / name)
    desk = Desk()
    desk.restore(tmp_path / "study" / "study.mspix.json")
    desk.finish()
    study = desk.space.current
    document, (first, second) = study.document, np.moveaxis(record.CUBE[..., :2], 2, 0)
    assert document.groups == dict(zip(study.image.sections, ("wt", "ko"), strict=True))
    assert (document.settings.stacked, document.settings.spacing_um) == (True, 25)
    assert [roi.name for roi in document.rois] == ["core", "across"]
    ratio = study.plane(document.kept[0]).pyramid.whole(0)
    core = study.roi(document.rois[0]).mask(nm.Region.whole(study.image.shape))
    for region in study.image.sections.values():
        assert_allclose(ratio[region.slices], first / np.where(second, second, np.inf))
        assert_allclose(study.image.read(document.window)[region.slices], first + 1.0 * second)
        assert core[region.slices][1, 1]
    assert not desk.told
    desk.close_all()
