"""Ion mobility in imzML, and what the other formats say of losing it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyimzml.ImzMLParser import ImzMLParser
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from tests.damage import assert_survives_damage
from tests.engine.test_mobility import FIRST, IONS, SECOND, WINDOWS, check
from tests.formats.instruments.files import edit_database
from tests.formats.mzml.documents import at, write_imzml
from tests.isomers import two_isomers, write_run


@pytest.mark.parametrize("warming", [0, 0.2])
def test_imzml_keeps_every_points_mobility(tmp_path, warming):
    run = write_run(tmp_path / "a.d", IONS, warming=warming)
    with nm.open(run.path) as image:
        path = nm.write(image, tmp_path / "a.imzML")
        part = nm.write(image, tmp_path / "b.imzML", roi=nm.Roi.pixel(0, 0), window=FIRST)
        curve, peaks = (
            analysis.mobilogram(image),
            analysis.find_peaks(image.spectrum(), max_peaks=4),
        )
    assert not nm.validate(path)
    with nm.open(path) as copy:
        for _ in ("in place", "indexed"):
            check(copy, run.image)
            assert_array_equal(analysis.mobilogram(copy), curve)
            copy.build_index()
        again = analysis.find_peaks(copy.spectrum(), max_peaks=4)
        assert_allclose(*(sorted(peak.mobility for peak in own) for own in (again, peaks)), 1e-3)
    with nm.open(part) as copy:
        assert copy.read().sum() == copy.read(FIRST).sum() == run.image(FIRST)[0, 0]
    with pytest.warns(UserWarning, match="pixel size"), ImzMLParser(str(path)) as parser:
        mz, values = parser.getspectrum(3)
    assert (np.diff(mz) >= 0).all()
    assert values.sum() == run.values[run.pixels == 3].sum()


@pytest.mark.parametrize("packed", [False, True])
def test_centroids_with_scattered_mobilities_are_exact_and_split(tmp_path, packed):
    random, spectra = np.random.default_rng(0), []
    for x in range(1, 201):
        mz = np.array([500.0, 500.0, 700.0]) * random.normal(1, 1e-6, 3)
        mobility = (np.array([1.2, 1.236, 1.5]) * random.normal(1, 0.003, 3)).astype("f4")
        spectra.append((at(x, 1), mz, [x, 300 - x, 50], mobility))
    with nm.open(write_imzml(tmp_path / "a.imzML", spectra, packed=packed)) as image:
        peaks = sorted(analysis.find_peaks(image.spectrum()), key=lambda peak: peak.mobility)
        assert_allclose([peak.mobility for peak in peaks], [1.2, 1.236, 1.5], rtol=2e-3)
        assert min(peak.share for peak in peaks) > 0.97
        edge = float(spectra[7][3][0])
        for _ in ("in place", "indexed"):
            found = image.read(nm.Window(499, 501, mobility=(edge, 1.218)))[0]
            assert_array_equal(found, [own[2][0] * (own[3][0] >= edge) for own in spectra])
            image.build_index()


@pytest.mark.parametrize("shared", [False, True])
def test_a_few_values_are_read_in_both_modes(tmp_path, shared):
    spectra = [(at(x, 1), [5, 7, 5], [x, 10, 20], [0.75, 0.75, 1]) for x in (1, 2)]
    with nm.open(write_imzml(tmp_path / "a.imzML", spectra, shared=shared)) as image:
        assert image.read(nm.Window(5, 5, mobility=(0.7, 0.8))).tolist() == [[1, 2]]
        assert analysis.mobilogram(image, "5 ± 1").query("intensity > 0").to_numpy().tolist() == [
            [0.75, 3],
            [1, 40],
        ]


@pytest.mark.parametrize(
    ("second", "cause"),
    [([], "2 m/z values but 0 of 1/K0"), ([[1.0]], "but 1 of"), ([[1, np.nan]], "are no 1/K0")],
)
@pytest.mark.parametrize("order", [1, -1])
def test_faulty_mobilities_are_added_up_with_a_warning(tmp_path, second, cause, order):
    spectra = [(at(1, 1), [5, 7], [1, 2], [1, 1.1]), (at(2, 1), [5, 7], [3, 4], *second)]
    path = write_imzml(tmp_path / "a.imzML", spectra[::order])
    for _ in ("read", "cached"):
        with pytest.warns(nm.MassImageWarning, match=f"mobility is added up, because .*{cause}"):
            image = nm.open(path)
        assert image.read().tolist() == [[3, 7]]
        with image, pytest.raises(nm.MassImageError, match="no ion mobility"):
            analysis.mobilogram(image)


@pytest.mark.parametrize(
    "statement",
    ["UPDATE TimsCalibration SET ModelType = 7", "UPDATE TimsCalibration SET C1 = 0"],
)
def test_a_tdf_with_an_unknown_mobility_calibration_is_added_up(tmp_path, statement):
    run = write_run(tmp_path / "a.d", IONS)
    edit_database(run.path, statement)
    with pytest.warns(nm.MassImageWarning, match="mobility calibration is (of model 7|missing)"):
        image = nm.open(run.path)
    with image:
        assert image.read().sum() == run.values.sum()
        assert image.source.info.mobility is None


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"a.{suffix}", {}) for suffix in ("mspix", "h5", "mzMLb", "h5ad")),
        ("a.imzML", {"mode": "continuous"}),
    ],
)
def test_a_format_that_loses_mobility_says_so(tmp_path, name, options):
    run = write_run(tmp_path / "a.d", IONS)
    with nm.open(run.path) as image, pytest.warns(nm.MassImageWarning) as said:
        path = nm.write(image, tmp_path / name, **options)
    assert sum("does not keep ion mobility" in str(own.message) for own in said) == 1
    if not name.endswith("h5ad"):
        with nm.open(path) as copy:
            assert_array_equal(copy.read(WINDOWS[3]), run.image(WINDOWS[3]))


@pytest.mark.parametrize("kind", ["tdf", "imzml"])
def test_damage_gives_an_error_or_a_mobility_image(tmp_path, monkeypatch, kind):
    path = write_run(tmp_path / "a.d", two_isomers((2, 2)), noise=5).path
    if kind == "imzml":
        with nm.open(path) as image:
            path = nm.write(image, tmp_path / "a.imzML")
    spectrum = nm.MassImage.spectrum

    def with_mobility(image, *arguments):
        if image.source.info.mobility:
            analysis.mobilogram(image, FIRST)
        return spectrum(image, *arguments)

    monkeypatch.setattr(nm.MassImage, "spectrum", with_mobility)
    assert_survives_damage(path, [path, path.with_suffix(".ibd")] if kind == "imzml" else None)


def test_summing_on_purpose_and_peaks_need_no_warning(tmp_path):
    run = write_run(tmp_path / "a.d", IONS)
    with nm.open(run.path) as image:
        summed = nm.write(image, tmp_path / "a.imzML", sum_mobility=True)
        peaks = nm.write(image, tmp_path / "a.mspix", peaks=[FIRST, SECOND])
    with nm.open(summed) as copy:
        assert copy.source.info.mobility is None
        assert_array_equal(copy.read(WINDOWS[3]), run.image(WINDOWS[3]))
    with nm.open(peaks) as copy:
        for window in (FIRST, SECOND):
            assert_array_equal(copy.read(str(window)), run.image(window))


def test_the_command_line_sums_on_request(tmp_path):
    run = write_run(tmp_path / "a.d", IONS)
    line = ["convert", str(run.path), str(tmp_path / "a.imzML"), "--sum-mobility"]
    assert CliRunner().invoke(app, line).exit_code == 0
    with nm.open(tmp_path / "a.imzML") as copy:
        assert copy.source.info.mobility is None
        assert_array_equal(copy.read(WINDOWS[3]), run.image(WINDOWS[3]))
