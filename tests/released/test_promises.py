import re
import shutil

import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.openmsi.analyses import read_analyses
from tests.images import dense
from tests.released import record

RELEASES = [path.name for path in record.HERE.iterdir() if re.fullmatch(r"[\d.]+", path.name)]


def test_everything_public_is_pinned_and_everything_pinned_is_still_there():
    pinned, now = (
        set((record.HERE / "api.txt").read_text("utf-8").splitlines()),
        set(record.public_api()),
    )
    assert not pinned - now, "released programs may use these"
    assert not now - pinned, "pin these with: python -m tests.released.record"
    assert nm.__version__ in RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_every_file_that_a_release_wrote_opens_whole(release, tmp_path):
    folder = shutil.copytree(record.HERE / release, tmp_path / release)
    images = [path for path in folder.iterdir() if path.suffix not in (".ibd", ".json", ".geojson")]
    assert len(images) >= 9
    for path in images:
        with nm.open(path) as image:
            assert_array_equal(dense(image), record.CUBE)
            assert image.mz.tolist() == record.MZ
            if not path.name.startswith("massvision"):
                assert_array_equal(image.sampled(), record.SAMPLED)
                assert (image.pixel_size_um, image.metadata["operator"]) == ((2, 3), "é")

    regions, factors = read_analyses(folder / "analyses.h5")
    assert_array_equal(regions.labels, record.LABELS)
    assert_array_equal(factors.images[1], record.CUBE[..., 1] / 4)
    assert analysis.load_work(folder / "work.mspix.json") == record.saved_work(folder)
    assert analysis.read_geojson(folder / "rois.geojson") == [record.SHAPE]
