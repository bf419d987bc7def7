"""A slide's tissue, and its pieces as sections with a sample sheet, as release 0.3.0 saved them."""

import shutil

import pytest

from napari_mspix.session import outputs
from napari_mspix.work import storage
from tests.released import record


@pytest.fixture
def saved(tmp_path):
    folder = shutil.copytree(record.HERE / "slide", tmp_path / "slide")
    return lambda name: storage.read_work(folder / f"{name}.mspix.json").documents[0]


def test_the_tissue_is_still_what_the_table_uses(saved):
    with outputs.opened(saved("found"), None) as given:
        table = given.table(given.ions()).table
    assert (table["n_pixels"][0], table["mean"].tolist()) == (4 * 63, [11.5, 23, 3])


def test_the_sections_have_their_sheet_and_lack_the_background(saved):
    document = saved("cut")
    assert [[*column.values()] for column in document.sheet] == [
        ["wt", "wt", "ko", "ko"],
        [*"abab"],
        [*"xyxy"],
    ]
    with outputs.opened(document, None) as given:
        assert list(given.image.sections) == ["Tissue 1", "Tissue 2", "Tissue 3", "last"]
        assert given.table(given.ions()).table["mean"].tolist() == [10, 20, 11, 22, 12, 24, 13, 26]
