import shutil

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from tests.plugin.players import Desk
from tests.released import record


def test_saved_work_of_version_2_opens_whole(tmp_path):
    for name in ("0.1.0", "work-2"):
        shutil.copytree(record.HERE / name, tmp_path / name)
    desk = Desk()
    desk.restore(tmp_path / "work-2" / "two.mspix.json")
    desk.finish()
    first, second = desk.space.explorations
    document = first.document
    assert desk.space.current is first
    assert second.document.placement.translate == (0, 50)
    assert [layer.content.kind for layer in document.layers] == [
        *(
            "picture",
            "ion",
            "current",
            "ion",
            "fitted",
            "fitted",
            "drawing",
            "painting",
            "landmarks",
        )
    ]
    assert (str(document.window), document.normalize) == ("23 ± 5e+03 ppm", "tic")
    assert (document.kept[0].look.limits, document.kept[0].look.fixed) == ((0, 9), True)
    assert_array_equal(first.plane(document.kept[0]).pyramid.whole(0), record.CUBE[..., 0])
    assert [roi.name for roi in document.rois] == [record.SHAPE.name, "Segment 1", "é", "Label 3"]
    assert document.rois[0].shapes == [record.SHAPE]
    masks = [first.roi(roi).mask(nm.Region.whole(first.image.shape)) for roi in document.rois]
    assert_array_equal(masks[1] ^ masks[2], record.SAMPLED)
    assert_array_equal(masks[3], np.eye(*first.image.shape))
    assert_allclose(first.image.mz[0], 22.99, atol=1e-3)
    assert (document.mass_list[0].name, document.settings.count) == ("sodium", 2)
    assert document.alignment.matrix[0][0] == 0.25
    assert not desk.told
    desk.close_all()
