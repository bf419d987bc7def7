"""A study in rows, with ticks, a named peak and a typed pixel size, as release 0.3.0 saved it."""

import shutil

from napari_mspix.session import outputs
from napari_mspix.work import storage
from tests.released import record


def test_it_opens_with_its_rows_size_ticks_and_names(tmp_path):
    folder = shutil.copytree(record.HERE / "ticks", tmp_path / "ticks")
    (document,) = storage.read_work(folder / "study.mspix.json").documents
    with outputs.opened(document, None) as given:
        tops = {name: region.top for name, region in given.image.sections.items()}
        assert tops["a"] == tops["c"] < tops["b"]
        assert given.image.pixel_size_um == (20, 25)
        table = given.table(given.ions()).table
    assert table["name"].tolist() == ["Na", "mine µ"] * 3
    assert table["mean"].tolist() == [1, 3, 3, 9, 2, 6]
