"""Whatever takes an ion takes every spelling of it, and sums the same points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from tests.cli.test_commands import run

LIPID = "PC 34:1 [M+H]+"
CENTERS = [analysis.ion_mz("Na+"), analysis.ion_mz("K+"), analysis.parse_mz(LIPID).mz]
MZ = np.concatenate([center + np.linspace(-0.5, 0.5, 201) for center in CENTERS])
_random = np.random.default_rng(0)
_shapes = np.exp(-0.5 * ((MZ - np.array(CENTERS)[:, None]) / 0.02) ** 2)
CUBE = _random.poisson(_random.uniform(50, 900, (6, 8, 3)) @ _shapes + 2).astype("u2")
IMAGE = nm.MassImage.from_array(CUBE, MZ)
TOP, BOTTOM = nm.Roi.rectangle((0, 0), (2, 7)), nm.Roi.rectangle((3, 0), (5, 7))


def summed(mz, da):
    return CUBE[..., np.abs(MZ - mz) <= da].sum(axis=2, dtype=float)


def peak(number):
    return analysis.find_peaks(IMAGE.spectrum())[number]


def in_peak(number):
    window = peak(number).window
    return CUBE[..., (window.low <= MZ) & (window.high >= MZ)].sum(axis=2, dtype=float)


SODIUM, POTASSIUM = summed(CENTERS[0], 0.032), summed(CENTERS[1], 0.032)
SPELLINGS = {
    "window": lambda: (nm.Window.around(CENTERS[0], da=0.032), SODIUM),
    "text": lambda: (f"{CENTERS[0]} ± 0.032", SODIUM),
    "formula": lambda: ("Na+ ± 0.032", SODIUM),
    "lipid": lambda: (f"{LIPID} ± 0.032", summed(CENTERS[2], 0.032)),
    "target": lambda: (analysis.Target(CENTERS[0], "Na", da=0.032), SODIUM),
    "peak": lambda: (peak(0), in_peak(0)),
    "target without a tolerance": lambda: (analysis.Target(22.99, "Na"), in_peak(0)),
    "formula without a tolerance": lambda: ("Na+", in_peak(0)),
    "sum": lambda: ("Na+ ± 0.032 + K+ ± 0.032", SODIUM + POTASSIUM),
    "ratio": lambda: ("Na+ ± 0.032 / K+ ± 0.032", SODIUM / POTASSIUM),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_function_takes_it(spelling, tmp_path):
    ion, plane = SPELLINGS[spelling]()
    other = summed(CENTERS[1], 0.1 + 1e-9)
    wide = nm.Window.around(CENTERS[1], da=0.1 + 1e-9)
    assert_allclose(IMAGE.ion_image(ion), plane)
    assert_allclose(IMAGE.read(ion), plane)
    assert_allclose(IMAGE.ion_images([ion, wide]), [plane, other])
    weights = POTASSIUM if spelling == "ratio" else np.ones(plane.shape)  # it is of the sums
    top, bottom = (np.average(plane[k], weights=weights[k]) for k in (slice(3), slice(3, None)))
    assert_allclose(analysis.roi_table(IMAGE, {"top": TOP}, [ion])["mean"], top)
    assert_allclose(analysis.compare_rois(IMAGE, TOP, BOTTOM, [ion]).mean_second, bottom)
    assert_allclose(analysis.line_profile(IMAGE, [ion], [(1, 0), (1, 7)]).iloc[:, 1], plane[1])
    likeness = np.corrcoef(plane.ravel(), other.ravel())[0, 1]
    assert_allclose(analysis.colocalization(IMAGE, ion, [wide]), likeness)
    assert_allclose(analysis.colocalization(IMAGE, wide, [ion]), likeness)
    fit = analysis.pca(IMAGE, [ion, wide], 1, scaling=None, bin_level=0)
    assert_allclose(sorted(fit.center), sorted([plane.mean(), other.mean()]), rtol=1e-6)
    segments = analysis.kmeans(IMAGE, [ion, wide], 2, scaling=None, bin_level=0)
    first = segments.labels().compute() == 1
    means = sorted([plane[first].mean(), other[first].mean()])
    assert_allclose(sorted(segments.centers[0]), means, rtol=1e-5)
    if spelling not in ("sum", "ratio"):
        assert_allclose(IMAGE.ion_image(wide, normalize=ion), other / plane)
        with nm.open(nm.write(IMAGE, tmp_path / "x.mspix", peaks=[ion])) as written:
            assert_allclose(written.read(), plane)


def test_a_row_without_a_tolerance_has_one_answer_which_names_its_window(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.csv").write_text("name,m/z\nNa,22.99\n")
    nm.write(IMAGE, "tof.mspix")
    (row,) = analysis.roi_table(IMAGE, None, analysis.read_mass_list("list.csv")).itertuples()
    assert row.mean == pytest.approx(in_peak(0).mean())
    assert nm.Window(row.low, row.high) == peak(0).window
    assert f",{row.mean!r}," in run("table tof.mspix --list list.csv").stdout


def test_an_ion_with_neither_tolerance_nor_peak_gets_a_warning_that_names_its_window():
    with pytest.warns(nm.MassImageWarning, match=r"no peak lies there, so 23.3 ± 0\.\d+ was taken"):
        IMAGE.ion_image("23.3")


def test_a_calibration_takes_formulas():
    fit = analysis.fit_tof_calibration([17.92, 21.80], ["Na+", "K+"])
    assert_allclose(fit(np.array([17.92, 21.80])), CENTERS[:2])
    assert fit.names == ("Na+", "K+")


@pytest.mark.parametrize("by", ["rms", "max", "K+ ± 0.032"])
def test_a_fit_takes_every_normaliser(by):
    values = CUBE.astype(float)
    divisors = {"rms": np.sqrt((values**2).mean(axis=2)), "max": values.max(axis=2)}
    ions = ["Na+ ± 0.032", f"{LIPID} ± 0.032"]
    fit = analysis.pca(IMAGE, ions, 1, normalize=by, scaling=None, bin_level=0)
    planes = np.array([SODIUM, summed(CENTERS[2], 0.032)]) / divisors.get(by, POTASSIUM)
    assert_allclose(fit.center, planes.mean(axis=(1, 2)), rtol=1e-6)
