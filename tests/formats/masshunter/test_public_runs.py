"""Runs that real instruments wrote, against the vendor's figures and other readers."""

import base64
import csv
import zlib

import numpy as np
import pytest
import rainbow
from lxml import etree
from rainbow.agilent import masshunter as reference

import napari_mspix as nm
from napari_mspix.formats import lines, masshunter


@pytest.fixture
def data(shared_data):
    return shared_data / "masshunter"


def spectra_of(path, centroids):
    run = masshunter.open_run(path, centroids)
    return list(run.spectra(np.arange(len(list(run.scans())))))


def recorded_totals(run):
    folder = run / "AcqData"
    schema = reference.parse_scan_xsd(str(folder / "MSScan.xsd"))
    count = reference.count_scans(str(folder))
    records = reference.read_scan_records(str(folder / "MSScan.bin"), schema, count)
    return np.array([record["TIC"] for record in records])


def vendor_arrays(path, tag):
    """Return the float32 arrays of each spectrum or chromatogram of an mzML, by its id."""
    return {
        item.get("id"): [
            np.frombuffer(zlib.decompress(base64.b64decode(binary.text)), "<f4")
            for binary in item.iter("{*}binary")
        ]
        for item in etree.parse(path).iter("{*}" + tag)
    }


def test_nano_desi_lines_hold_each_record_in_its_pixel(data):
    folder = data / "laskin-nanodesi-qqq"
    assert nm.list_images(folder) == ["full scan, positive, centroid", "MRM, positive"]
    assert lines.describe(folder) == lines.Description(6, 1, False, False)
    totals = np.insert([recorded_totals(run) for run in sorted(folder.glob("*.d"))], 2, 0, axis=0)
    totals = totals.reshape(6, 197, 7)
    with pytest.warns(nm.MassImageWarning, match=r"1 of its 6 lines .* from 1: 3\)"):
        full, mrm = nm.open(folder), nm.open(folder, image=1)
    with full, mrm:
        assert full.sampled().compute().sum(axis=1).tolist() == [197, 197, 0, 197, 197, 197]
        np.testing.assert_allclose(full.tic(), totals[..., 0], rtol=1e-9)
        assert mrm.axis.names[-1] == "494.9→488.9"
        np.testing.assert_allclose(mrm.cube()[::-1], np.moveaxis(totals[..., 1:], 2, 0), rtol=1e-9)


@pytest.mark.parametrize(
    ("batch", "names", "n_missing"),
    [
        ("7700/test.b", ("P31", "Eu153", "W182"), 0),
        ("8900/test_ms_ms.b", ("P31→47", "Eu153→153", "W182→182"), 0),
        ("8900/test_ms_missing.b", ("P31", "Eu153", "W182"), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*2 of its 5 lines are missing")
def test_icpms_batches_equal_the_vendors_export(data, batch, names, n_missing):
    folder, expected = data / "pewlib" / batch, np.zeros((3, 5, 5))
    for row, file in enumerate(sorted(folder.glob("*.d/*.csv"))):
        table = list(csv.reader(file.read_text().splitlines()))[4:9]
        expected[:, row] = np.array(table, float)[:, 1:].T
    with nm.open(folder) as image:
        assert image.axis.names == names
        assert image.sampled().compute().sum() == 5 * (5 - n_missing)
        np.testing.assert_allclose(image.cube(), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("name", "centroids"),
    [("cyan", False), ("gold", False), ("gold", True), ("copper", False), ("copper", True)],
)
@pytest.mark.filterwarnings("ignore:.*copper")
def test_tof_scans_equal_rainbows(data, name, centroids):
    if name in ("gold", "copper") and not centroids:
        pytest.importorskip("lzf", reason="the other reader's LZF has no wheel for Windows")
    path = data / "rainbow" / f"{name}.D"
    [theirs] = rainbow.read(str(path), hrms=not centroids, centroid=centroids).datafiles
    ours = spectra_of(path, centroids)
    assert len(ours) == 3  # rainbow lists a fourth for copper, whose bytes were never written
    for number, (mz, intensities) in enumerate(ours):
        their_mz, their_intensities = theirs.scan(number)
        np.testing.assert_allclose(mz, their_mz, atol=1e-4, rtol=0)
        np.testing.assert_array_equal(np.floor(intensities), their_intensities)
    with nm.open(path, spectra="centroid" if centroids else "profile") as image:
        totals = [intensities.sum(dtype=float) for _, intensities in ours]
        np.testing.assert_allclose(image.tic(), [totals], rtol=1e-12)


def test_tof_peaks_are_where_the_vendor_puts_them(data):
    with nm.open(data / "rainbow" / "cyan.D") as image:
        spectrum = image.spectrum(nm.Roi.pixel(0, 0))
    assert spectrum.mz[spectrum.intensity.argmax()] == pytest.approx(825.4221, abs=1e-4)
    mz, intensities = spectra_of(data / "rainbow" / "gold.D", centroids=True)[0]
    assert mz[intensities.argmax()] == pytest.approx(240.18031, abs=1e-4)
    assert intensities.max() == pytest.approx(8160.2695, abs=1e-3)


def test_an_interrupted_run_is_reported(data):
    with pytest.warns(nm.MassImageWarning, match="3 whole scans were kept and 1 left out"):
        nm.open(data / "rainbow" / "copper.D", spectra="profile").close()


def test_icpms_with_a_schema_is_rainbows_counts_over_the_dwell_time(data):
    path = data / "rainbow" / "silver.D"
    [theirs] = rainbow.read(str(path), hrms=True).datafiles
    with nm.open(path) as image:
        assert image.axis.names == ("C12", "C13")
        np.testing.assert_allclose(image.cube()[:, 0], theirs.data.T / 0.2, rtol=1e-6)


def test_quadrupole_profiles_equal_the_vendors_conversion(data):
    path = data / "pwiz" / "RS080806_APCI_PIscan_CE35.d"
    assert nm.list_images(path) == ["MS2 of 609.3, positive, profile"]
    with nm.open(path) as image:
        cube, mz = image.cube()[:, 0].compute(), image.mz
    assert cube.sum() == 730106
    spectra = vendor_arrays(path.with_suffix(".mzML"), "spectrum").values()
    for ours, (their_mz, theirs) in zip(cube.T, spectra, strict=True):
        np.testing.assert_array_equal(ours[ours > 0], theirs[theirs > 0])
        np.testing.assert_allclose(mz[ours > 0], their_mz[theirs > 0], atol=1e-4, rtol=0)


def test_transitions_equal_the_vendors_chromatograms(data):
    path = data / "pwiz" / "MRM Neg C5.d"
    chromatograms = vendor_arrays(path.with_suffix(".mzML"), "chromatogram")
    with nm.open(path) as image:
        assert image.metadata["scans"] == "MRM, negative"
        assert image.axis.names == ("277→122", "283→128", "269→196", "309→229")
        for name in image.axis.names:
            [(_, theirs)] = (v for k, v in chromatograms.items() if f"Q1={name[:3]}" in k)
            np.testing.assert_array_equal(image.ion_image(name)[0, : len(theirs)], theirs)


def test_ion_mobility_is_refused_by_name(data):
    with pytest.raises(nm.MassImageError, match="ImsSynthAllIons.d: .* ion mobility"):
        nm.open(data / "pwiz" / "ImsSynthAllIons.d")
