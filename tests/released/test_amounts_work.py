"""A laser's run with its blank, its drift and its standards, as release 0.3.0 saved it."""

import shutil

import pytest

from napari_mspix.model.errors import recorded_warnings
from napari_mspix.session import outputs
from napari_mspix.work import storage
from tests.released import record


def test_the_tissue_still_has_its_amounts(tmp_path):
    folder = shutil.copytree(record.HERE / "amounts", tmp_path / "amounts")
    (document,) = storage.read_work(folder / "run.mspix.json").documents
    assert (document.standards.weights, len(document.standards.left_out)) == ("1/x^2", 1)
    with recorded_warnings(), outputs.opened(document, None) as given:
        table = given.table(given.ions()).table.query("roi == 'Brain' and n_pixels > 0")
    assert table["amount"].tolist() == pytest.approx([29] * 3, rel=0.01)
