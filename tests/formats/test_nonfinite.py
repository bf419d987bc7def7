"""NaN and infinity count as zero in every format, with one warning that counts them."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm
from napari_mspix import analysis
from tests.images import mspix_parts, save_loose, save_packed

MZ = np.array([100.0, 200.0, 300.0])
CLEAN = np.arange(1, 61, dtype="f4").reshape(4, 5, 3)
DIRTY = CLEAN.copy()
DIRTY[[0, 2, 3], [1, 2, 4], [1, 1, 0]] = np.nan, np.inf, -np.inf
ZEROED = np.where(np.isfinite(DIRTY), DIRTY, 0)


def imzml(path, mode):
    with ImzMLWriter(str(path / "a.imzML"), mode=mode) as writer:
        for row, column in np.ndindex(4, 5):
            writer.addSpectrum(MZ, DIRTY[row, column], (column + 1, row + 1))
    return path / "a.imzML"


def spoiled(path, name, dataset, **options):
    """Write the clean cube, and then put the dirty values in its place."""
    target = nm.write(nm.MassImage.from_array(CLEAN, MZ), path / name, **options)
    with h5py.File(target, "r+") as file:
        file[dataset][...] = DIRTY.reshape(file[dataset].shape)
    return target


def csv(path):
    lines = nm.write(nm.MassImage.from_array(CLEAN, MZ), path / "a.csv").read_text().splitlines()
    rows = (f"{r},{c}," + ",".join(map(str, DIRTY[r, c])) for r, c in np.ndindex(4, 5))
    (path / "a.csv").write_text("\n".join([lines[0], *rows]))
    return path / "a.csv"


MAKERS = {
    "loose": lambda path: save_loose(
        path / "a.mspix", *mspix_parts(DIRTY, MZ, spectral_intensities=[0, 0, 0])
    ),
    "packed": lambda path: save_packed(
        path / "a.mspix", *mspix_parts(DIRTY, MZ, spectral_intensities=[0, 0, 0]), 7, compression=1
    ),
    "continuous": lambda path: imzml(path, "continuous"),
    "processed": lambda path: imzml(path, "processed"),
    "openmsi": lambda path: spoiled(path, "a.h5", "entry_0/data_0/data_0"),
    "massvision": lambda path: spoiled(path, "a.h5", "peaks", format="massvision-h5"),
    "mzmlb": lambda path: spoiled(path, "a.mzMLb", "spectrum_MS_1000515_float"),
    "csv": csv,
}


@pytest.mark.parametrize("kind", [*MAKERS, "array"])
def test_they_count_as_zero_with_one_warning_each_time_it_is_opened(kind, tmp_path, small_tiles):
    path = MAKERS[kind](tmp_path) if kind in MAKERS else None
    for first in (True, False):
        with (
            pytest.warns(nm.MassImageWarning, match=": 3 .* not finite") as caught,
            nm.open(path) if path else nm.MassImage.from_array(DIRTY, MZ) as image,
        ):
            assert_array_equal(image.spectrum().intensity, ZEROED.sum(axis=(0, 1)))
            if first:
                assert_array_equal(image.ion_image(nm.Window(199, 201)), ZEROED[..., 1])
                assert_array_equal(image.spectrum(None, "max").intensity, ZEROED.max(axis=(0, 1)))
                assert nm.validate(nm.write(image, tmp_path / "copy.mspix")) == []
        assert len(caught) == 1


def test_an_index_remembers_the_warning(tmp_path):
    path = imzml(tmp_path, "processed")
    with pytest.warns(nm.MassImageWarning), nm.open(path) as image:
        image.build_index()
    with pytest.warns(nm.MassImageWarning, match="3 intensities"), nm.open(path) as image:
        assert image.has_index


def test_validate_counts_them(tmp_path):
    assert "3 of the intensities are not finite." in nm.validate(MAKERS["loose"](tmp_path))


def test_one_nan_no_longer_hides_its_peak(shared_data):
    path = shared_data / "faults/one_nan.imzML"
    with pytest.warns(nm.MassImageWarning, match="1 intensity is"), nm.open(path) as image:
        spectrum = image.spectrum(None, "mean")
    assert spectrum.intensity[spectrum.mz == 200] == pytest.approx(7.684007)  # by pyimzML
    assert 200 in [peak.mz for peak in analysis.find_peaks(spectrum)]
