import shutil

import pytest

from napari_mspix.session import analyses
from tests.plugin.players import Desk
from tests.released import record


def test_saved_hits_shrunken_centroids_and_a_baseline_open_whole(tmp_path):
    desk, folder = Desk(), shutil.copytree(record.HERE / "annotated", tmp_path / "annotated")
    desk.restore(folder / "annotated.mspix.json")
    desk.finish()
    opened = desk.space.current
    document, (hit,) = opened.document, opened.document.annotated.hits
    assert (document.baseline, document.normalize) == (("snip", 30, 2), "median")
    assert opened.image.read().sum() == pytest.approx(66380.28)
    assert (hit.label, hit.fdr, len(hit.peaks)) == ("PC 34:1 [M+H]+", 0.025, 4)
    assert opened.sources.model(document.fits[0]).labels().compute().tolist() == [[2, 2, 1, 1]] * 3
    assert analyses.markers(opened)[4][::2] == ("Segment 2", pytest.approx(27.75769))
    assert not desk.told
    desk.close_all()
