"""An imzML with ion mobility, and work on its two isomers, as release 0.3.0 saved them."""

import shutil

from napari_mspix.session import outputs
from napari_mspix.work import storage
from tests.released import record


def test_each_isomer_keeps_its_name_and_its_own_signal(tmp_path):
    folder = shutil.copytree(record.HERE / "mobility", tmp_path / "mobility")
    (document,) = storage.read_work(folder / "mobility.mspix.json").documents
    assert document.window.mobility == (1.38, 1.41)
    with outputs.opened(document, None) as given:
        sums = {ion.name: given.image.read(ion.window).sum() for ion in given.ions()}
        assert given.image.read(document.window).sum() == 12_374
    assert sums == {"cis": 15_157, "trans": 12_486}
