import struct

import numpy as np
import pytest
import rainbow

import napari_mspix as nm
from napari_mspix.formats import lines
from tests.damage import assert_survives_damage
from tests.formats.masshunter import runs
from tests.formats.masshunter.runs import Record, full_scan, transition, write_run

CALIBRATION = [5.7e-4, 1000.0, 20_100.0, 20_400.0, 2e-3, 3e-11, -1e-15, 0.0, 0.0, 0.0]
FLAGS = 0b1101
FIRST, STEP = 20_000.0, 0.5
TIMES = FIRST + STEP * np.arange(1200)


def calibrated(times, row=CALIBRATION):
    t = np.clip(times, row[2], row[3])
    return (row[0] * (times - row[1])) ** 2 - (row[4] + row[5] * t**2 + row[6] * t**3)


def profiles(count=3):
    """Return profiles with long gaps, and with values of every width."""
    random = np.random.default_rng(1)
    values = 2 ** random.uniform(0, 30, (count, len(TIMES))) * (random.random(len(TIMES)) < 0.3)
    values[:, :7] = values[:, 200:700] = values[:, -9:] = 0
    return values.astype(np.int64)


def tof_run(path, encode=runs.rle_profile, layouts=runs.TOF, rows=(), centroids=False):
    records = [Record(n, [encode(FIRST, STEP, values)]) for n, values in enumerate(profiles())]
    for number, record in enumerate(records if centroids else ()):
        record.blocks.append(
            runs.peaks([20_050.5, 20_300.25], [8160.25, number], ("<f8", "<f4"), 2)
        )
    runs.write_calibration(write_run(path, records, layouts), CALIBRATION, FLAGS, rows)
    return path


def contents(path, **options):
    """Return the axis, and the spectra of the first row."""
    with nm.open(path, **options) as image:
        return image.axis, image.cube()[:, 0].compute().T


@pytest.mark.parametrize("layouts", [runs.TOF, None], ids=["described", "undescribed"])
@pytest.mark.parametrize("encode", [runs.rle_profile, runs.lzf_profile])
def test_tof_profiles_are_decoded_and_calibrated(tmp_path, encode, layouts):
    axis, spectra = contents(tof_run(tmp_path / "é 1.D", encode, layouts))
    np.testing.assert_array_equal(spectra, profiles())
    np.testing.assert_allclose(axis.values, calibrated(TIMES), rtol=1e-13)
    assert axis.centroid is False


@pytest.mark.parametrize("encode", [runs.rle_profile, runs.lzf_profile])
def test_another_reader_agrees_on_the_generated_runs(tmp_path, encode):
    if encode is runs.lzf_profile:
        pytest.importorskip("lzf", reason="the other reader's LZF has no wheel for Windows")
    [theirs] = rainbow.read(str(tof_run(tmp_path / "a.D", encode)), hrms=True).datafiles
    np.testing.assert_array_equal(theirs.data, profiles())
    np.testing.assert_allclose(theirs.scan(0)[0], calibrated(TIMES), atol=1e-4, rtol=0)


def test_each_scan_has_its_own_calibration_where_they_are_stored(tmp_path):
    rows = [[5.7e-4 + 1e-9 * n, *CALIBRATION[1:]] for n in (1, 2, 3)]
    path = tof_run(tmp_path / "a.d", rows=rows)
    axis, spectra = contents(path)
    for row, found, expected in zip(rows, spectra, profiles(), strict=True):
        np.testing.assert_allclose(
            axis.values[found > 0], calibrated(TIMES, row)[expected > 0], 1e-13
        )
    (path / "AcqData" / "DefaultMassCal.xml").unlink()
    with pytest.warns(nm.MassImageWarning, match="a few ppm off"):
        contents(path)
    (path / "AcqData" / "MSMassCal.bin").unlink()
    with pytest.raises(nm.MassImageError, match="calibration 1 is not in"):
        contents(path)


@pytest.mark.parametrize("layouts", [runs.TOF, None], ids=["described", "undescribed"])
def test_the_user_chooses_between_centroids_and_profiles(tmp_path, layouts):
    path = tof_run(tmp_path / "a.d", layouts=layouts, centroids=True)
    assert lines.describe(path).has_both_spectra
    axis, spectra = contents(path)
    np.testing.assert_allclose(axis.values, calibrated(np.array([20_050.5, 20_300.25])), 1e-13)
    assert spectra.tolist() == [[8160.25, 0], [8160.25, 1], [8160.25, 2]]
    np.testing.assert_array_equal(contents(path, spectra="profile")[1], profiles())
    assert nm.list_images(path, spectra="profile") == ["full scan, positive, profile"]
    (path / "AcqData" / "MSProfile.bin").unlink()  # as people do, to save space
    assert not lines.describe(path).has_both_spectra
    with pytest.raises(nm.MassImageError, match="no profile spectra"):
        contents(path, spectra="profile")


@pytest.mark.parametrize("name", ["MSScan.bin", "MSProfile.bin", "MSMassCal.bin"])
def test_an_interrupted_run_keeps_its_whole_scans(tmp_path, name):
    file = tof_run(tmp_path / "a.d", rows=[CALIBRATION] * 3) / "AcqData" / name
    file.write_bytes(file.read_bytes()[:-5])
    with pytest.warns(nm.MassImageWarning, match="2 whole scans were kept and 1 left out"):
        np.testing.assert_array_equal(contents(tmp_path / "a.d")[1], profiles()[:2])


@pytest.mark.parametrize(
    ("layouts", "types"),
    [
        (runs.QUADRUPOLE, ("<f4", "<i4")),
        (None, ("<f4", "<i4")),
        (runs.DOUBLE_QUADRUPOLE, ("<f8", "<f8")),
    ],
)
def test_quadrupole_profiles_and_peaks_share_a_run(tmp_path, layouts, types):
    records = []
    for n in range(3):
        records.append(Record(n, [runs.plain_profile(100, 0.25, [n, 0, 70_000], types)]))
        ions = runs.peaks([58.5, 91], [n + 1, 5], types, layout=3)
        records.append(Record(n + 0.5, [ions], {"ScanType": runs.SIM}))
    path = write_run(tmp_path / "a.d", records, layouts)
    assert nm.list_images(path) == ["full scan, positive, profile", "SIM, positive"]
    axis, spectra = contents(path)
    assert axis.values.tolist() == [100, 100.25, 100.5]
    assert spectra.tolist() == [[0, 0, 70_000], [1, 0, 70_000], [2, 0, 70_000]]
    axis, spectra = contents(path, image=1, spectra="profile")
    assert axis.names == ("58.5", "91")
    assert spectra.tolist() == [[1, 5], [2, 5], [3, 5]]


def test_a_quadrupoles_rounded_step_does_not_add_up_to_a_mass_error(tmp_path):
    stored = runs.plain_profile(100, np.float32(100.1) - np.float32(100), np.ones(5501))
    axis, _ = contents(write_run(tmp_path / "a.d", [Record(0, [stored])]))
    np.testing.assert_allclose(axis.values, np.linspace(100, 650, 5501), rtol=1e-13)


def test_transitions_with_one_product_stay_apart(tmp_path):
    records = []
    for n in range(2):
        records.append(transition(n, 760.6, [184.1, 86.1], [10 + n, 20 + n], CollisionEnergy=20))
        records.append(transition(n + 0.3, 734.6, [184.1], [30 + n], CollisionEnergy=20))
        records.append(transition(n + 0.6, 734.6, [184.1], [40 + n], CollisionEnergy=35))
    with nm.open(write_run(tmp_path / "a.d", records)) as image:
        assert image.mz.tolist() == [86.1, 184.1, 184.1, 184.1]
        found = {name: image.ion_image(name).compute().tolist() for name in image.axis.names}
    assert found == {
        "760.6→184.1": [[10, 11]],
        "760.6→86.1": [[20, 21]],
        "734.6→184.1": [[30, 31]],
        "734.6→184.1 (2)": [[40, 41]],
    }


def test_different_kinds_of_scan_never_mix(tmp_path):
    tandem = {"MSLevel": 2, "ScanType": runs.PRODUCT}
    kinds = {
        "full scan, positive, centroid": {},
        "MS1, 40 eV, positive, centroid": {"CollisionEnergy": 40},
        "MS1, m/z 100–500, negative, centroid": _range(3, 100, 500),
        "MS1, m/z 500–900, negative, centroid": _range(4, 500, 900),
        "MS2 of 184.1, positive, centroid": tandem | {"MzOfInterest": 184.1},
        "MS2 of 760.6, positive, centroid": tandem | {"MzOfInterest": 760.6},
        "MS2 of 760.6, negative, centroid": tandem | {"MzOfInterest": 760.6, "IonPolarity": 1},
        "MS2 of 141, neutral loss, positive, centroid": tandem
        | {"MzOfInterest": 141, "ScanType": runs.NEUTRAL_LOSS},
    }
    cycle = list(enumerate(kinds.values()))[::-1]
    records = [full_scan(t, [100], [k + 1], **fields) for t, (k, fields) in enumerate(cycle * 2)]
    path = write_run(tmp_path / "a.d", records)
    assert nm.list_images(path) == list(kinds)
    for number in range(len(kinds)):
        assert contents(path, image=number)[1].tolist() == [[number + 1]] * 2
    with pytest.raises(nm.MassImageError, match="no image 8; it holds images 0 to 7"):
        nm.open(path, image=8)


def _range(method, low, high):
    limits = {"MeasuredMassRangeMin": low, "MeasuredMassRangeMax": high}
    return {"ScanMethodID": method, "IonPolarity": 1, **limits}


def test_names_may_have_any_case(tmp_path):
    path = tof_run(tmp_path / "a.d")
    for file in [*(path / "AcqData").iterdir(), path / "AcqData"]:
        file.rename(file.with_name(file.name.upper()))
    np.testing.assert_array_equal(contents(path / "ACQDATA")[1], profiles())


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("IMSFrame.bin", lambda _: b"", "ion mobility"),
        ("MSScan.xsd", None, "MSScan.xsd is missing"),
        ("MSProfile.bin", None, "MSProfile.bin is missing"),
        ("MSScan.bin", lambda data: data[:200].ljust(228, b"\0"), "not known|no scans"),
        ("MSScan.bin", lambda data: data[:128] + b"\x09" + data[129:], "not known \\(format 1\\)"),
        (
            "MSScan.bin",
            lambda data: data[:-8] + struct.pack("<ii", 2**31 - 1, 0),
            "above the limit",
        ),
        ("MSScan.xsd", lambda data: data.replace(b"xs:long", b"ScanRecordType"), "does not define"),
        (
            "DefaultMassCal.xml",
            lambda _: b'<!DOCTYPE a [<!ENTITY b SYSTEM "MSScan.xsd">]><a>&b;</a>',
            "entities",
        ),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, name, change, cause):
    file = tof_run(tmp_path / "a.d") / "AcqData" / name
    if change is None:
        file.unlink()
    else:
        file.write_bytes(change(file.read_bytes() if file.exists() else b""))
    with pytest.raises(nm.MassImageError, match=f"a.d.*({cause})"):
        nm.open(tmp_path / "a.d")


@pytest.mark.parametrize("encode", [runs.rle_profile, runs.lzf_profile])
def test_damaged_profiles_give_errors(tmp_path, encode):
    path = tof_run(tmp_path / "a.d", encode, rows=[CALIBRATION] * 3)
    assert_survives_damage(path)


def test_damaged_lines_of_transitions_give_errors(tmp_path):
    for line in (1, 2):
        records = [transition(t, 700 + t % 2, [184.1, 86], [t, 3]) for t in range(6)]
        write_run(tmp_path / "lines" / f"{line}.d", records)
    assert_survives_damage(tmp_path / "lines")


def test_a_window_holds_each_scans_own_points_when_the_axis_is_bins(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_mspix.formats.shared.spectra.builder.MAX_EXACT", 100)
    rows = [[5.7e-4 + 1e-9 * n, *CALIBRATION[1:]] for n in (1, 2, 3)]
    points = np.array([calibrated(TIMES, row) for row in rows])
    with nm.open(tof_run(tmp_path / "a.d", rows=rows)) as image:
        assert image.source.info.own_mz
        for mz in points[1, profiles()[1] > 0][::20]:
            window = nm.Window.around(mz, ppm=1)
            inside = (points >= window.low) & (points <= window.high)
            assert image.read(window)[0].tolist() == (profiles() * inside).sum(axis=1).tolist()
