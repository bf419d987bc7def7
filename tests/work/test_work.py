import copy
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis import (
    KeptIon,
    SavedSource,
    SavedWork,
    Shape,
    is_saved_work,
    load_work,
    save_work,
)
from tests.images import random_cube, write_mspix
from tests.processing.test_contract import MZ as PROFILE_MZ
from tests.processing.test_contract import profiles

TRIANGLE = [(0, 0), (0, 4), (4, 0.1)]


@pytest.fixture
def work(tmp_path):
    folder = tmp_path / "étude 1"
    (folder / "work").mkdir(parents=True)
    (folder / "slide.png").touch()
    with nm.open(write_mspix(folder / "a.mspix", random_cube()[0], np.arange(1, 13))) as image:
        source = SavedSource.of(image)
    return SavedWork(
        source,
        nm.Window(3.9, 4.1),
        "tic",
        [
            KeptIon("Na⁺", nm.Window(0.1, 1.3), "red", nm.Window(8, 9), (0.0, 7.5), False),
            KeptIon("=P", "P31→47", "#00ff00"),
        ],
        [Shape("core", "#ff8000", "polygon", TRIANGLE, [[(1, 1), (1, 2), (2, 1)]])],
        analysis.fit_tof_calibration([2, 3], [4, 9], ["He", "Be"]),
        analysis.fit_alignment(np.multiply(TRIANGLE, 7), TRIANGLE, folder / "slide.png"),
    )


@pytest.fixture
def saved(tmp_path, work):
    return save_work(work, tmp_path / "étude 1" / "work" / "a.mspix.json")


def test_everything_comes_back_and_the_image_opens_calibrated(work, saved):
    assert load_work(saved) == work
    with load_work(saved).open() as image:
        np.testing.assert_allclose(image.mz, np.arange(1, 13) ** 2)


def test_a_copied_folder_uses_its_own_files(tmp_path, saved):
    moved = shutil.copytree(saved.parents[1], tmp_path / "moved")
    work = load_work(moved / "work" / saved.name)
    assert (*work.source.paths, work.alignment.path) == (moved / "a.mspix", moved / "slide.png")


def test_a_file_moved_alone_finds_its_source_where_it_was(tmp_path, work, saved):
    assert load_work(saved.rename(tmp_path / saved.name)) == work


def test_a_missing_source_is_named_on_opening(work, saved):
    shutil.rmtree(work.source.paths[0])
    with pytest.raises(nm.MassImageError, match=r"a\.mspix: No such file|a\.mspix: The system"):
        load_work(saved).open()


def test_a_file_written_from_the_description_loads(tmp_path):
    path = tmp_path / "work.json"
    path.write_text(
        '{"later": 1, "source": {"paths": [], "image": 0.0}, "selection": [22, 24], '
        '"napari_mspix_work": "1.7"}',
        encoding="utf-16",
    )
    assert is_saved_work(path)
    assert load_work(path) == SavedWork(SavedSource(), nm.Window(22, 24))


def test_the_sample_can_be_saved_but_not_an_array(sample):
    assert SavedSource.of(sample) == SavedSource()
    with pytest.raises(nm.MassImageError, match="only in memory"):
        SavedSource.of(nm.MassImage.from_array(np.ones((1, 1, 1))))


def test_other_files_are_neither_recognised_nor_replaced(tmp_path, work, saved):
    metadata = work.source.paths[0] / "metadata.json"
    assert is_saved_work(saved)
    assert not any(map(is_saved_work, (metadata, tmp_path, tmp_path / "absent")))
    with pytest.raises(nm.MassImageError, match="not work saved by"):
        load_work(metadata)
    with pytest.raises(nm.MassImageError, match="not replaced"):
        save_work(work, metadata, overwrite=True)


def test_a_named_channel_is_kept_as_the_reference(work, saved):
    save_work(replace(work, normalize="P31→47"), saved, overwrite=True)
    assert load_work(saved).normalize == "P31→47"


def test_work_that_would_not_load_does_not_replace_the_old(work, saved):
    with pytest.raises(nm.MassImageError, match="normalize"):
        save_work(replace(work, normalize=5), saved, overwrite=True)
    assert load_work(saved) == work


def test_a_newer_major_version_is_refused_by_name(saved):
    saved.write_text(saved.read_text().replace('"3.0"', '"4.1"'))
    with pytest.raises(nm.MassImageError, match=r"version 4\.1.*update"):
        load_work(saved)


def places(value, route=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield (*route, key)
            yield from places(value[key], (*route, key))


@pytest.mark.parametrize("wrong", [None, "", "x\0", -1, 10**400, [], [[None]], {}])
def test_any_wrong_value_is_accepted_or_refused_by_name(saved, wrong):
    original, messages = json.loads(saved.read_text()), []
    for *route, last in places(original):
        document = parent = copy.deepcopy(original)
        for key in route:
            parent = parent[key]
        parent[last] = wrong
        saved.write_text(json.dumps(document))
        try:
            load_work(saved)
        except nm.MassImageError as error:
            messages.append(str(error))
    assert messages
    assert all(str(saved) in message for message in messages)


def test_work_keeps_the_steps_of_its_image_and_notices_another_image(tmp_path):
    path = write_mspix(tmp_path / "a.mspix", profiles(0), PROFILE_MZ)
    with nm.open(path) as image:
        flat = analysis.remove_baseline(image, half_width=30)
        moved = analysis.fit_mz_correction([101.5], [101.6]).apply(flat)
        saved = save_work(SavedWork(SavedSource.of(moved)), tmp_path / "w.mspix.json")
    with load_work(saved).open() as again:
        assert (again.recipe, again.mz.tolist()) == (moved.recipe, moved.mz.tolist())
    shutil.rmtree(path)
    write_mspix(path, profiles(1), PROFILE_MZ)
    with pytest.warns(nm.MassImageWarning, match="not the image that the work was saved with"):
        load_work(saved).open().close()
