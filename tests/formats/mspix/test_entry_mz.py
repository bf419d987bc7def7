import h5py
import mspix
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_mspix as nm
from tests.points import Points


@pytest.fixture
def points():
    return Points.random()


@pytest.fixture
def loose(points, tmp_path, few_exact):
    with nm.open(points.write(tmp_path / "a.imzML")) as image:
        return nm.write(image, tmp_path / "a.mspix", "mspix-loose", numpy_names=True)


def test_the_reference_library_reads_it_on_the_shared_axis(loose, points, tmp_path):
    with nm.open(loose) as image:
        cube, packed = image.cube().compute(), nm.write(image, tmp_path / "packed.mspix")
    assert nm.validate(packed) == []
    with h5py.File(packed) as file:
        assert set(file["entry_mz"][file["intensities"][:] > 0]) == set(points.mz)
        assert "extra_files" not in file
    for path in (loose, packed):
        reference = mspix.Mspix(str(path))
        assert_array_equal(reference.ion_image(3, 60), cube[3:61].sum(axis=0))
        del reference


@pytest.mark.parametrize("value", [np.nan, np.inf, 1.0, 5000.0])
def test_an_mz_that_contradicts_its_index_is_an_error(loose, value):
    stored = np.fromfile(loose / "entry_mz.float64")
    stored[40] = value
    stored.tofile(loose / "entry_mz.float64")
    with pytest.raises(nm.MassImageError, match="a.mspix.*entry_mz"):
        nm.open(loose)
    assert "entry_mz" in nm.validate(loose)[-1]


@pytest.mark.parametrize("moved", [True, False])
def test_a_narrow_window_meets_a_contradiction_from_either_side(loose, monkeypatch, moved):
    monkeypatch.setattr("napari_mspix.formats.mspix.warn_about_totals", lambda source: None)
    stored = np.fromfile(loose / "entry_mz.float64")
    true, stored[40] = stored[40], stored[45]
    stored.tofile(loose / "entry_mz.float64")
    with nm.open(loose) as image, pytest.raises(nm.MassImageError, match="entry_mz"):
        image.read(nm.Window.around(stored[40] if moved else true, ppm=1))


def test_an_array_that_is_short_or_of_integers_is_refused(loose):
    file = loose / "entry_mz.float64"
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(nm.MassImageError, match="entry_mz.float64 holds .* incomplete"):
        nm.open(loose)
    file.rename(loose / "entry_mz.u64")
    with pytest.raises(nm.MassImageError, match="must hold floats"):
        nm.open(loose)


def test_without_the_array_it_opens_on_its_bins_and_says_so(loose, points, tmp_path):
    (loose / "entry_mz.float64").unlink()
    with pytest.warns(nm.MassImageWarning, match="entry_mz.*missing.*whole bins"):
        image = nm.open(loose)
    with image, nm.open(nm.write(image, tmp_path / "b.mspix")) as copy:
        assert_array_equal(copy.tic(), points.image())
