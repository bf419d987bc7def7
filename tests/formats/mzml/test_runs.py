import h5py
import numpy as np
import pytest
from pyteomics import mzml as their_mzml
from pyteomics import mzmlb as their_mzmlb

import napari_mspix as nm
from napari_mspix.formats import mzml
from tests.damage import assert_survives_damage
from tests.formats.mzml.documents import (
    at,
    cv,
    edit,
    fragments_of,
    grid,
    user,
    write_mzml,
    write_mzmlb,
)
from tests.images import dense

CELLS = [(0, 0), (1, 0), (3, 0), (0, 1)]
PUBLIC = {
    "mzmlb/mzdata/small_cf7d0f8.mzMLb": 5.8111459e8,
    "mzmlb/pyteomics/test.mzMLb": 1.3876368e8,
    "mzmlb/pyteomics/test.mzML": 1.3876368e8,
    "mzml/pyteomics/tiny.pwiz.1.1.mzML": 350,
}
PLACED = [[1, 2, 0, 3], [4, 0, 0, 0]]


def tic(path, **options):
    with nm.open(path, **options) as image:
        return image.tic().compute().tolist()


def named(name):
    """Return a spectrum for each of `CELLS`, with the terms and attributes that `name` gives."""
    spots = (name(x, y) for x, y in CELLS)
    return [(terms, [50], [n], attributes) for n, (terms, attributes) in enumerate(spots, start=1)]


@pytest.mark.parametrize(
    "name",
    [
        lambda x, y: (at(x + 1, y + 1), ""),
        lambda x, y: (user("position x", x) + user("position y", y), ""),
        lambda x, y: ("", f'spotID="R00X{x + 312:03}Y{y + 6:03}"'),
        lambda x, y: ("", f'id="file=a_x002f_0_R00X{x:03}Y{y:03}_x002f_1_x002f_fid" spotID="0"'),
        lambda x, y: (cv("MS:1000552", "maldi spot identifier", f"R01X{x}Y{y}"), ""),
        lambda x, y: ("", f'spotID="A1,0x0,{4200 + 75 * x}x{-900 + 50 * y}"'),
    ],
)
def test_positions_come_from_terms_or_spot_names(tmp_path, name):
    assert tic(write_mzml(tmp_path / "a.mzML", named(name))) == PLACED


@pytest.mark.parametrize(
    "name",
    [
        lambda x, y: ("", ""),
        lambda x, y: ("", 'spotID="R00X001Y001"'),
        lambda x, y: ("", f'spotID="R00X{x}Y{y}"' if x else ""),
    ],
)
def test_without_usable_positions_a_file_is_one_line_or_is_folded(tmp_path, name):
    path = write_mzml(tmp_path / "a.mzML", named(name))
    assert tic(path) == [[1, 2, 3, 4]]
    assert tic(path, width=2) == [[1, 2], [3, 4]]


def test_the_declared_grid_and_pixel_size_are_kept(tmp_path):
    settings = grid(3, 2) + cv("IMS:1000046", "pixel size", 20)
    with nm.open(
        write_mzml(tmp_path / "a.mzML", [(at(2, 1), [5], [7])], settings=settings)
    ) as image:
        assert image.tic().compute().tolist() == [[0, 7, 0], [0, 0, 0]]
        assert image.pixel_size_um == (20, 20)


def test_times_are_in_seconds(tmp_path):
    units = 'unitAccession="UO:0000031"', 'unitAccession="UO:0000010"', 'unitName="minute"'
    spectra = [(cv("MS:1000016", "scan start time", 1.5, unit), [5], [1]) for unit in units]
    scans = mzml.open_run(write_mzml(tmp_path / "a.mzML", spectra)).scans()
    assert [scan.time_s for scan in scans] == [90, 1.5, 90]


def test_transitions_form_one_image_of_named_channels(tmp_path):
    srm = cv("MS:1000583", "SRM spectrum")
    cycle = [(srm + fragments_of(760.6), [184.1], [1]), (srm + fragments_of(782.6), [184.1], [2])]
    with nm.open(write_mzml(tmp_path / "a.mzML", cycle * 2)) as image:
        assert image.axis.names == ("760.6→184.1", "782.6→184.1")
        assert dense(image).tolist() == [[[1, 2], [1, 2]]]


def test_spectra_of_other_detectors_are_left_out(tmp_path):
    path = write_mzml(tmp_path / "a.mzML", [("", [5], [n]) for n in (1, 2, 3)])
    edit(path, cv("MS:1000514", "m/z array"), cv("MS:1000617", "wavelength array"), 1)
    with pytest.warns(nm.MassImageWarning, match="1 spectra without m/z"):
        assert tic(path) == [[2, 3]]


@pytest.mark.parametrize(
    ("spectra", "cause"),
    [
        ([], "no spectra"),
        ([("", [1], [1]), ("", [1, 2], [1])], "in spectrum 2, 2 m/z have 1 intensities"),
        ([(at(1, "NA"), [1], [1])], "spectrum 1 has no whole numbers as its position"),
        ([(at(1, 1, z), [1], [1]) for z in (1, 2)], "z planes"),
    ],
)
def test_what_makes_no_image_is_refused(tmp_path, spectra, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.open(write_mzml(tmp_path / "a.mzML", spectra))


@pytest.fixture
def small_mzmlb(tmp_path):
    spectra = [(at(x, 1), np.arange(5.0) + x, np.ones(5, "f4")) for x in (1, 2, 3)]
    return write_mzmlb(tmp_path / "a.mzMLb", spectra, compression=4)


def test_a_link_to_another_file_is_not_followed(small_mzmlb, tmp_path):
    with h5py.File(small_mzmlb, "r+") as file, h5py.File(tmp_path / "other.h5", "w") as other:
        other["masses"] = file.pop("masses")[()]
        file["masses"] = h5py.ExternalLink("other.h5", "masses")
    with pytest.raises(nm.MassImageError, match="no dataset 'masses'"):
        nm.open(small_mzmlb)


def test_damage_to_mzmlb_is_survived(small_mzmlb):
    assert_survives_damage(small_mzmlb)


def test_damage_to_mzml_is_survived(tmp_path):
    spectra = [(at(x, 1), np.arange(25.0) + x, np.ones(25)) for x in (1, 2, 3)]
    assert_survives_damage(write_mzml(tmp_path / "a.mzML", spectra))


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_read_as_in_pyteomics(shared_data, vocabulary, name):
    run = mzml.open_run(shared_data / name)
    scans = list(run.scans())
    reader = their_mzmlb.MzMLb if name.endswith("b") else their_mzml.MzML
    with reader(str(run.path), cv=vocabulary) as others:
        ours = zip(scans, run.spectra(np.arange(len(scans))), strict=True)
        for (scan, (mz, values)), other in zip(ours, others, strict=True):
            assert scan.ms_level == other["ms level"]
            np.testing.assert_array_equal(mz, other["m/z array"])
            np.testing.assert_array_equal(values, other["intensity array"])


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_images_of_public_files_add_up(shared_data, name):
    path = shared_data / name
    # The total does not depend on the bins, and wide ones make each of many images quick.
    images = range(len(nm.list_images(path)))
    assert sum(np.sum(tic(path, image=k, bin_ppm=1000)) for k in images) == pytest.approx(
        PUBLIC[name], rel=1e-7
    )


def when(seconds):
    return cv("MS:1000016", "scan start time", seconds)


def scanning(low, high):
    return cv("MS:1000501", "lower limit", low) + cv("MS:1000500", "upper limit", high)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [('unitAccession="MS:1000038" unitName="minute"', 90), ('unitAccession="UO:0000032"', 5400)],
)
def test_older_and_rarer_units_of_time_are_known(tmp_path, unit, seconds):
    path = write_mzml(tmp_path / "a.mzML", [(cv("MS:1000016", "time", 1.5, unit), [5], [1])])
    assert next(mzml.open_run(path).scans()).time_s == seconds


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        (scanning(100, 500), scanning(500, 900), ["MS1, m/z 100–500", "m/z 500–900"]),
        (cv("MS:1001581", "FAIMS", -45), cv("MS:1001581", "FAIMS", -65), ["-45 V", "-65 V"]),
        (
            fragments_of(760.6) + cv("MS:1000045", "collision energy", 20),
            fragments_of(760.6) + cv("MS:1000045", "collision energy", 35),
            ["MS2 of 760.6, 20 eV", "MS2 of 760.6, 35 eV"],
        ),
    ],
)
def test_scans_that_take_turns_in_their_settings_do_not_stripe_one_image(
    tmp_path, first, second, labels
):
    scans = [(when(n) + (second if n % 2 else first), [500], [n + 1]) for n in range(6)]
    for line in (1, 2):
        write_mzml(tmp_path / f"line{line}.mzML", scans)
    assert [tic(tmp_path, image=k) for k in (0, 1)] == [[[1, 3, 5]] * 2, [[2, 4, 6]] * 2]
    assert all(
        label in found for label, found in zip(labels, nm.list_images(tmp_path), strict=True)
    )


def test_a_range_that_merely_follows_the_peaks_splits_nothing(tmp_path):
    lows = [100.2, 100.4, 100.2, 100.2, 101.7, 100.4, 100.4, 100.2]
    path = write_mzml(tmp_path / "a.mzML", [(scanning(low, 900), [500], [1]) for low in lows])
    assert tic(path) == [[1] * 8]


@pytest.mark.parametrize("term", ["MS:1002476", "MS:1002815"])
def test_a_spectrum_for_each_drift_time_is_refused_by_name(tmp_path, term):
    scans = [(when(n // 3) + cv(term, "drift", n % 3), [500], [1]) for n in range(6)]
    with pytest.raises(nm.MassImageError, match="ion mobility"):
        nm.open(write_mzml(tmp_path / "a.mzML", scans))
    assert tic(write_mzml(tmp_path / "b.mzML", scans[::3])) == [[1, 1]]


def test_a_cycle_is_found_despite_a_lost_scan_but_a_stray_setting_is_none(tmp_path):
    lows = [100, 100, 500] * 30
    scans = [(scanning(low, 900), [500], [low]) for low in lows[:40] + lows[41:]]
    assert tic(write_mzml(tmp_path / "a.mzML", scans), image=1) == [[500] * 30]
    scans = [(scanning(100 + (n == 40), 900), [500], [1]) for n in range(90)]
    assert tic(write_mzml(tmp_path / "b.mzML", scans)) == [[1] * 90]


@pytest.mark.parametrize("version", ["0.5", "2.0"])
def test_a_version_of_mzmlb_that_is_not_known_is_refused(tmp_path, version):
    path = write_mzmlb(tmp_path / "a.mzMLb", [("", np.arange(9.0), np.ones(9))], version)
    with pytest.raises(nm.MassImageError, match=f"a.mzMLb: its version is 'mzMLb {version}'"):
        nm.open(path)
