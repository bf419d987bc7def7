"""Isotope ratios with their errors, and the scalings for few counts."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.chemistry.isotope_ratios import isotope_pair
from tests.stacks import cells, write_stack

NAMES = ["12C 14N", "12C 15N"]


def image_of(cube, names=NAMES, **options):
    return nm.MassImage.from_array(cube, 26 + np.arange(len(names)), names=names, **options)


@pytest.mark.parametrize("ratio", ["13C/12C", "15N12C/14N12C"])
def test_ratios_and_errors_are_those_of_look_at_nanosims(shared_data, ratio):
    folder = shared_data / "lans"
    expected = json.loads((folder / "lans_expected.json").read_text())
    with nm.open(folder / "counts.h5") as image:
        mz = dict(zip(["12C", "13C", "14N12C", "15N12C"], image.mz, strict=True))
        ions = [nm.Window.around(mz[name], da=0.1) for name in ratio.split("/")]
        table = analysis.isotope_table(image, tifffile.imread(folder / "cells.tiff"), *ions)
    assert table["numerator"].tolist() == expected["counts"][ratio.split("/")[0]]
    for name, values in expected[ratio].items():
        assert_allclose(table[name.replace("_error", "_se")], values, rtol=1e-12)


@pytest.mark.parametrize("rate", [0.05, 30])
@pytest.mark.filterwarnings("ignore:.*only rough")
def test_two_thirds_of_cells_lie_within_one_error_of_the_truth(rate):
    random, within = np.random.default_rng(0), []
    labels = np.arange(1, 1001).reshape(25, 40).repeat(20, axis=0).repeat(20, axis=1)
    for _ in range(5):  # chance alone moves the share of 1,000 cells by 1.5%
        gain = random.lognormal(0, 0.3, 1001)[labels] * random.lognormal(0, 0.3, labels.shape)
        cube = random.poisson(rate * gain[..., None] * [1 / 0.3, 1]).astype(np.uint16)
        table = analysis.isotope_table(image_of(cube), labels, *NAMES[::-1])
        within.append((table["ratio"] - 0.3).abs() <= table["ratio_se"])
    assert 0.66 <= np.mean(within) <= 0.70


@pytest.mark.parametrize(
    ("rare", "common", "natural"),
    [
        ("12C 15N", "12C 14N", 0.0036765),
        ("15N12C", "14N12C", 0.0036765),
        ("C[15N]-", "CN-", 0.0036765),
        ("13C 12C", "12C2", 2 * 0.01118),
        ("18O", "16O", 0.0020052),
        ("Fe57", "Fe56", 0.0231),
        ("12C 14N", "12C", None),
        ("13C 15N", "12C 14N", None),
        ("31P", "32S", None),
        ("99C", "12C", None),
        ("26.003", "SE", None),
    ],
)
def test_names_give_the_natural_ratio(rare, common, natural):
    pair = isotope_pair(rare, common)
    assert (pair and pair.natural) == (natural and pytest.approx(natural, rel=1e-3))


def test_delta_and_the_fraction_allow_for_two_atoms_of_carbon(tmp_path):
    image = image_of(np.array([[[10_000, 500]]]), ["12C2", "13C 12C"])
    table = analysis.isotope_table(image, None, "13C 12C", "12C2")
    assert_allclose(
        table.loc[0, ["fraction", "delta"]].tolist(), [0.025 / 1.025, 1000 * (0.025 / 0.01118 - 1)]
    )
    table = analysis.isotope_table(image, None, "13C 12C", "12C2", 0.04)
    saved = pd.read_csv(nm.save_table(table, tmp_path / "a.csv"))
    assert saved.loc[0, "delta (per mil, against 0.04)"] == pytest.approx(250)
    assert saved.loc[0, "numerator (13C 12C)"] == 500


@pytest.mark.parametrize(
    ("values", "metadata"),
    [([100.5, 10], {}), ([3e7, 1e7], {}), ([100, 10], {"intensity_unit": "counts a second"})],
)
def test_values_that_are_not_counts_get_no_error(values, metadata):
    image = image_of(np.array([[values]], np.float32), metadata=metadata)
    with pytest.warns(nm.MassImageWarning, match="no counting error"):
        table = analysis.isotope_table(image, None, *NAMES[::-1])
    assert table[["ratio_se", "fraction_se"]].isna().all(axis=None)
    assert table["ratio"][0] == pytest.approx(values[1] / values[0])


def test_after_dead_time_the_error_is_still_that_of_the_raw_counts(tmp_path):
    planes = cells([(0, 0)] * 3, counts=3000)
    with nm.open(write_stack(tmp_path / "a.im", planes)) as raw:
        image = analysis.bin_pixels(analysis.correct_dead_time(raw), 2)
        (row,) = analysis.isotope_table(image, None, *NAMES[::-1]).itertuples()
        path = nm.write(image, tmp_path / "a.mspix")
    a, b = planes.sum(axis=(0, 2, 3))[:2]
    corrected = (planes / (1 - 44e-9 / 0.001 * planes)).sum(axis=(0, 2, 3))
    assert row.ratio == pytest.approx(corrected[0] / corrected[1])
    assert row.ratio_se / row.ratio == pytest.approx(np.sqrt(1 / a + 1 / b), rel=1e-9)
    with nm.open(path) as saved, pytest.warns(nm.MassImageWarning, match="no counting error"):
        analysis.isotope_table(saved, None, *NAMES[::-1])


def test_no_counts_give_no_ratio_or_the_error_of_one():
    image = image_of(np.array([[[0, 3], [50, 0]]]))
    with pytest.warns(nm.MassImageWarning, match="only rough"):
        table = analysis.isotope_table(image, np.array([[1, 2]]), *NAMES[::-1])
    assert_allclose(table[["ratio", "ratio_se"]], [[np.nan, np.nan], [0, 0.02]])
    for ions in ([NAMES[0]] * 2, [" / ".join(NAMES), NAMES[0]]):
        with pytest.raises(nm.MassImageError, match="numerator and the denominator"):
            analysis.isotope_table(image, None, *ions)


@pytest.mark.parametrize("name", ["image_sun.im", "openmims_040702.im"])
@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_poisson_components_are_those_of_root_mean_scaling(shared_data, name):
    expected = json.loads((shared_data / "nanosims/nanosims_expected.json").read_text())[name]
    species, expected = expected["species"], expected["root_mean_scaled_pca"]
    with nm.open(shared_data / "nanosims" / name) as image:
        found = analysis.pca(
            image, list(image.axis.names), len(expected["variance"]), scaling="poisson"
        )
        order = [found.windows.index(own) for own in species if own != "SE"]
        assert_allclose(
            found.images().compute().var(axis=(1, 2), ddof=1, dtype=float),
            expected["variance"],
            rtol=1e-5,
        )
    loadings = np.array(expected["scaled_loadings"])
    assert_allclose(np.abs(found.weights[: len(loadings), order]), np.abs(loadings), atol=1e-8)


def test_poisson_loadings_are_spectra_and_arcsinh_is_of_each_value():
    random, spectrum = np.random.default_rng(0), np.array([400.0, 0, 30, 2])
    cube = random.poisson(random.lognormal(0, 0.5, (30, 30, 1)) * spectrum)
    image, ions = image_of(cube, [*"abcd"]), [*"abcd"]
    first = analysis.pca(image, ions, 1, scaling="poisson").loadings[0].intensity
    assert_allclose(first, spectrum / np.linalg.norm(spectrum), atol=0.003)
    found = analysis.pca(image, ions, 2, scaling="arcsinh")
    variances = np.linalg.eigvalsh(np.cov(np.arcsinh(cube.reshape(-1, 4)).T))[::-1]
    assert_allclose(found.explained, variances[:2] / variances.sum())


@pytest.mark.parametrize(
    "window", ["P31 - 100", "P31 + 5", "P31 / 1000", "50 ± 1", nm.Window(49, 51)]
)
def test_where_channels_have_names_a_window_without_one_is_an_error(window):
    image = nm.MassImage.from_array(np.ones((2, 2, 2)), [31, 153], names=["P31", "Eu153"])
    with pytest.raises(nm.MassImageError, match="P31, Eu153"):
        image.ion_image(window)


@pytest.mark.parametrize("order", [1, -1])
def test_a_delta_without_a_control_says_so_and_warns_of_a_bias_that_shows(order):
    def table(yield_, **options):
        counts = np.random.default_rng(0).poisson([3000, 11.03 * yield_], (30, 30, 2))
        image = nm.MassImage.from_array(counts, [26, 27], names=["12C 14N", "12C 15N"])
        return analysis.isotope_table(image, None, *["12C 15N", "12C 14N"][::order], **options)

    assert "without any correction for the instrument's bias" in table(1).attrs["notes"][0]
    with pytest.warns(nm.MassImageWarning, match="far less 15N than.*unlabelled control"):
        table(0.7)
    assert (
        "still have the instrument's bias" in table(0.7, standard=0.00257**order).attrs["notes"][0]
    )


def test_dead_time_that_exceeds_the_errors_is_warned_of_until_it_is_corrected(tmp_path):
    planes, pair = cells([(0, 0)] * 4, counts=600), ("12C 15N", "12C 14N")
    rois = {"cell": nm.Roi.rectangle((21, 21), (27, 27))}
    with nm.open(write_stack(tmp_path / "a.im", planes)) as image:
        with pytest.warns(nm.MassImageWarning, match="dead time changes the ratios by up to 2.5%"):
            raw = analysis.isotope_table(image, rois, *pair)
        corrected = analysis.isotope_table(analysis.correct_dead_time(image), rois, *pair)
    assert raw["ratio"][0] / corrected["ratio"][0] == pytest.approx(1.026, abs=0.001)
