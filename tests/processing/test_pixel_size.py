import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from tests.cli.test_commands import run
from tests.images import write_mspix
from tests.processing.test_contract import MZ, profiles


@pytest.fixture
def image(tmp_path):
    with nm.open(write_mspix(tmp_path / "a.mspix", profiles(0), MZ)) as opened:
        yield opened


def test_a_later_step_keeps_each_size_and_never_another_from_the_cache(image):
    for size in (10, 20):
        with analysis.remove_baseline(analysis.set_pixel_size(image, size), half_width=30) as flat:
            assert flat.pixel_size_um == (size, size)


def test_a_study_has_its_sections_sizes_or_the_one_that_is_set(image):
    sized = {"a": analysis.set_pixel_size(image, 2, 3), "b": analysis.set_pixel_size(image, 5)}
    with pytest.warns(nm.MassImageWarning, match="differ in pixel size"):
        study, ions = nm.combine(sized), ["101.5 ± 0.1"]
    assert_allclose(analysis.roi_table(study, None, ions)["area_um2"], [42 * 6, 42 * 25])
    table = analysis.roi_table(analysis.set_pixel_size(study, 10), None, ions)
    assert_allclose(table["area_um2"], [4200, 4200])


@pytest.mark.parametrize("size", [0, -1, float("nan"), 1e9])
def test_a_senseless_size_is_refused(image, size):
    with pytest.raises(nm.MassImageError):
        analysis.set_pixel_size(image, size)


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_a_replayed_size_warns_of_a_file_that_states_another_whenever_it_is_opened(
    image, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_mspix(tmp_path / "b.mspix", profiles(1), MZ, pixel_height_um=7, pixel_width_um=7)
    sized = analysis.set_pixel_size(image, 5)
    analysis.save_work(analysis.SavedWork(analysis.SavedSource.of(sized)), "a.mspix.json")
    for command in ("run a.mspix.json b.mspix -o out", "table out/work.mspix.json"):
        assert "it states pixels of 7 × 7 µm" in run(command).stderr
