import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_mspix import analysis
from napari_mspix.chemistry.formulas import ion_atoms
from napari_mspix.chemistry.isotopes import Resolution, fine_structure


def peaks_of(formula, adduct, analyzer="orbitrap", power=140_000):
    atoms, charge = ion_atoms(formula, adduct)
    Resolution(analyzer, power).peaks(fine_structure(atoms), charge, out := np.zeros((2, 4)))
    return out


@pytest.mark.parametrize(
    ("formula", "adduct"), [("C42H82NO8P", "+Cl"), ("C6H12O6", "[M+Sn]+"), ("[13C]6C90H150", "-2H")]
)
def test_unresolved_peaks_are_the_tallest_of_the_nominal_pattern(formula, adduct):
    nominal = analysis.isotope_pattern(formula, adduct)
    tallest = np.sort(np.argsort(-nominal.intensity)[:4])
    mz, heights = peaks_of(formula, adduct, "fticr", 70_000)
    assert_allclose(mz, nominal.mz[tallest], atol=1e-3)
    assert_allclose(heights, 100 * nominal.intensity[tallest], atol=1)


def test_fine_structure_parts_at_high_resolution_and_lacking_peaks_are_zeros():
    mz, heights = peaks_of("C42H82NO8P", "+K", "tof", 1e6)
    assert_allclose(mz[2:] - mz[0], [1.99812, 2.00671], atol=1e-4)  # 41K, and two 13C
    assert_allclose(heights[2], 7.2, atol=0.1)
    assert_allclose(peaks_of("Na+", None), [[22.98922, 0, 0, 0], [100, 0, 0, 0]], atol=1e-5)


def test_peaks_agree_with_metaspaces(shared_data):
    path = shared_data / "study" / "isotope_centroids_expected.json"
    cases = [case for case in json.loads(path.read_text())["cases"] if case["version"] == 3]
    assert len(cases) == 42
    for case in cases:
        adduct, analyzer = "[M]+" if case["charge"] > 0 else "[M]-", case["analyser"].lower()
        mz, heights = peaks_of(case["ion"], adduct, analyzer, 173.31 / case["sigma"])
        assert_allclose(mz, case["mz"], rtol=5e-7)
        assert_allclose(heights, case["intensity"], atol=0.1)
