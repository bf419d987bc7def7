"""Work with pictures, cells, spillover and classes, as release 0.3.0 saved it."""

import shutil

from numpy.testing import assert_allclose

from napari_mspix import analysis
from tests.images import dense
from tests.released import record


def test_each_section_still_has_its_picture_its_cell_and_its_classes(tmp_path):
    folder = shutil.copytree(record.HERE / "histology", tmp_path / "histology")
    work = analysis.load_work(folder / "study.mspix.json")
    with work.open() as study:
        pictures, tumor = work.pictures(study), work.rois(study)["Tumor, classified"]
        cells = analysis.cell_table(study, **work.cells(study)).set_index("section")
        assert [step.name for step in study.recipe] == ["remove_hot_pixels"]
        for name, box in study.sections.items():
            assert_allclose(pictures[name]([(0.5, 0.5)]), [(box.top, box.left)])
            assert pictures[name].path == folder / "stain.png"
            assert 45 <= tumor.mask(box)[:5].sum() == tumor.mask(box).sum()
            first, second = dense(study)[box.slices][1:3, 1:3].mean(axis=(0, 1))
            found = cells.loc[name, ["Pr141", "Nd142"]].tolist()
            assert_allclose(found, [first, second - 0.1 * first])
