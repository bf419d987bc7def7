import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.formats import mzml, thermo, waters
from tests.damage import assert_survives_damage
from tests.formats.instruments import files
from tests.formats.instruments.files import (
    check_figures,
    check_plane,
    expected_in,
    write_hdi,
    write_waters,
)

#: The type of function, and above it the ion mode: electrospray, negative.
MRM, TOF, LOCK_MASS = 9 | 9 << 5, 18 | 9 << 5, 18 | 9 << 5 | 1 << 15
CUBE = np.random.default_rng(0).integers(0, 2**21, (3, 4, 3))
PAIRS = [(703.6, 264.4), (703.6, 184.2), (520.5, 184.2)]
NAMES = ["703.6→264.4", "703.6→184.2", "520.5→184.2"]
MASSES = np.array([255.25, 600.5, 885.5625])


def pixels():
    """Yield x, y and values, in a serpentine with a micrometre of jitter."""
    random = np.random.default_rng(1)
    for row, turn in np.ndindex(3, 4):
        column = 3 - turn if row % 2 else turn
        x, y = np.array([19.29 + 0.05 * column, -6.54 + 0.1 * row]) + random.uniform(-3e-4, 3e-4, 2)
        yield x, y, CUBE[row, column]


def mrm(moving=True):
    return {
        "code": MRM,
        "size": 4,
        "pairs": PAIRS,
        "scans": [(x * moving, y * moving, MASSES, v) for x, y, v in pixels()],
    }


def tof(size=12, code=TOF):
    return {"code": code, "size": size, "scans": [(x, y, MASSES, v) for x, y, v in pixels()]}


def planes(image, selections):
    return image.ion_images(selections).compute().transpose(1, 2, 0)


@pytest.mark.parametrize("placed_by", ["the file", "its export"])
def test_transitions_are_named_channels_at_the_stages_positions(tmp_path, placed_by):
    run = write_waters(tmp_path / "a.raw", [mrm(moving=placed_by == "the file")])
    if placed_by == "its export":
        write_hdi(
            run / "imaging" / "Analyte 1.txt", [[1, 2]], [(x, y, [7, 7]) for x, y, _ in pixels()]
        )
    for path in (run, run / "_FUNC001.dat", run / "_header.txt"):
        with nm.open(path) as image:
            assert_array_equal(planes(image, NAMES), CUBE)
            assert_allclose(image.pixel_size_um, (100, 50), rtol=5e-3)
            assert image.metadata["polarity"] == "negative"


def test_a_transition_of_two_functions_stays_two_channels(tmp_path):
    later = mrm() | {"scans": [(x + 0.025, y, m, v // 2) for x, y, m, v in mrm()["scans"]]}
    with nm.open(write_waters(tmp_path / "a.raw", [mrm(), later])) as image:
        assert_array_equal(planes(image, [NAMES[0], f"{NAMES[0]} (2)"]), CUBE[..., :1] // [1, 2])


@pytest.mark.parametrize("size", [8, 12])
def test_flight_times_are_calibrated_and_the_lock_mass_kept_apart(tmp_path, size):
    lock = tof(size, LOCK_MASS) | {"scans": [(19.29, -6.54, [554.25], [9])]}
    run = write_waters(tmp_path / "a.raw", [tof(size), lock])
    kind = "profile" if size == 8 else "centroid"
    assert nm.list_images(run) == [
        f"full scan, negative, {kind}",
        f"MS1, lock mass, negative, {kind}",
    ]
    with nm.open(run) as image, nm.open(run, image=1) as second:
        assert_allclose(image.mz, (1e-3 + 0.9996 * MASSES**0.5 + 2e-5 * MASSES) ** 2, rtol=1e-14)
        assert_array_equal(image.cube().transpose(1, 2, 0), CUBE)
        assert second.read().sum() == 9
        files.assert_converts(image, tmp_path / "a.mspix")


def test_runs_without_positions_are_lines_and_whole_images_are_not(tmp_path):
    lines = [write_waters(tmp_path / f"line {n}.raw", [mrm(moving=False)]) for n in (1, 2)]
    with nm.open(tmp_path) as image:
        assert image.shape == (2, 12)
    with pytest.raises(nm.MassImageError, match="whole images; open them one at a time"):
        nm.open([lines[0], write_waters(tmp_path / "line 3.raw", [mrm()])])


@pytest.mark.parametrize("name", ["_FUNC001.dat", "_FUNC001.IDX"])
def test_a_run_that_was_cut_keeps_its_whole_pixels(tmp_path, name):
    file = write_waters(tmp_path / "a.raw", [tof()]) / name
    file.write_bytes(file.read_bytes()[:-3])
    with pytest.warns(nm.MassImageWarning, match="11 of its (12 )?scans"), nm.open(file) as image:
        assert image.read().sum() == CUBE.sum() - CUBE[2, 3].sum()


def test_half_a_copy_is_warned_of_and_shows_no_lost_pixel_as_zero(tmp_path):
    run = write_waters(tmp_path / "a.raw", [mrm(), mrm()])
    second = next(run.glob("_FUNC002.[dD]*"))
    second.write_bytes(second.read_bytes()[:-13])
    with pytest.warns(nm.MassImageWarning, match="10 of its 12 scans"), nm.open(run) as image:
        assert image.spectrum().n_pixels == 10
        with pytest.warns(nm.MassImageWarning, match="at one m/z, such as .*184.2.*will add up"):
            nm.write(image, tmp_path / "a.imzML")
    for file in run.glob("_FUNC002.*"):
        file.unlink()
    with pytest.warns(nm.MassImageWarning, match="function 2 never ran, or"), nm.open(run):
        next(run.glob("*.[sS][tT][sS]")).unlink()
    with pytest.warns(nm.MassImageWarning) as warned, nm.open(run):
        assert "STS, which has the stage's positions, is missing" in str(warned[-1].message)


@pytest.mark.parametrize(
    ("function", "calibration", "cause"),
    [
        (tof(6), "0,1,T1", "have 6 bytes each"),
        (tof(), "0.1,1,T0", "calibration of type T0"),
        (tof(code=7), "0,1,T1", "function 1 is of type 7"),
        (
            tof() | {"scans": [(x, 0, MASSES, [1] * 3) for x in (0, 1, 2, 2.5, 4, 5)]},
            "0,1,T1",
            "no even raster",
        ),
    ],
)
def test_a_variant_is_refused_by_name(tmp_path, function, calibration, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.open(write_waters(tmp_path / "a.raw", [function], calibration))


def test_an_index_of_unknown_records_or_a_missing_calibration_is_refused(tmp_path):
    run = write_waters(tmp_path / "a.raw", [tof()])
    (run / "_header.txt").unlink()
    with pytest.raises(nm.MassImageError, match="no calibration for function 1"):
        nm.open(run)
    records = np.fromfile(run / "_FUNC001.IDX", "u1").reshape(-1, 22)
    np.pad(records, ((0, 0), (0, 12))).tofile(run / "_FUNC001.IDX")
    with pytest.raises(nm.MassImageError, match="unknown layout"):
        nm.open(run)


def test_an_export_of_transitions_or_of_unsorted_masses_opens_by_itself(tmp_path):
    with nm.open(write_hdi(tmp_path / "a.txt", np.transpose(PAIRS), pixels())) as image:
        assert_array_equal(planes(image, NAMES), CUBE)
    path = write_hdi(tmp_path / "b.txt", [MASSES[::-1]], pixels())
    path.write_text(path.read_text()[:-9])
    with pytest.warns(nm.MassImageWarning, match="last line was left out"), nm.open(path) as image:
        assert_array_equal(image.mz, MASSES)
        assert_array_equal(image.cube()[::-1, :2].transpose(1, 2, 0), CUBE[:2])
        assert not image.sampled()[2, 3]


def test_damage_gives_an_error_that_names_the_file(tmp_path):
    assert_survives_damage(write_waters(tmp_path / "a.raw", [tof(), mrm()]))
    assert_survives_damage(write_hdi(tmp_path / "a.txt", np.transpose(PAIRS), pixels()))


@pytest.mark.parametrize("key", ["binary", "text", "hdi_two_rows.txt"])
def test_public_images_give_their_figures(shared_data, key):
    folder, expected = expected_in(shared_data, "waters")
    whole, run = (
        expected.get(key) or expected["tissue_MRM_data.raw"],
        folder / "tissue_MRM_data.raw",
    )
    figures, path = (
        whole | whole.get(key, {}),
        {"binary": run, "text": run / "imaging" / "Analyte 1.txt"}.get(key, folder / key),
    )
    with nm.open(path) as image:
        check_figures(image, figures)
        for channel in figures["channels"]:
            check_plane(image.read(channel["channel"].replace(" > ", "→")), channel)


def check_scans(spectra, figures):
    assert len(spectra) == figures["spectra"]
    assert_allclose(
        sum(values.sum(dtype=float) for _, values in spectra), figures["total_intensity"], rtol=1e-7
    )
    for (mz, values), first in zip(spectra, figures["first"], strict=False):
        assert np.count_nonzero(values) == first["nonzero_points"]
        found = values.sum(dtype=float), mz[values.argmax()], values.max()
        assert_allclose(found, (first["total"], *first["base_peak"]), rtol=1e-7)


def all_spectra(run):
    return list(run.spectra(np.arange(len(list(run.scans())))))


def test_every_point_of_a_synapt_run_equals_waters_own_library(shared_data):
    folder, expected = expected_in(shared_data, "waters")
    spectra = all_spectra(waters.open_run(folder / "091204_NFDM_008.raw"))
    check_scans(spectra, expected["091204_NFDM_008.raw"])
    theirs = all_spectra(mzml.open_run(folder / "091204_NFDM_008.mzML"))
    ordered = (
        sorted(each, key=lambda scan: round(scan[0].sum(dtype=float))) for each in (spectra, theirs)
    )
    for ours, other in zip(*ordered, strict=True):
        assert_allclose(ours, other, rtol=1e-7)
    assert "MS1, lock mass, positive, centroid" in nm.list_images(folder / "091204_NFDM_008.raw")


def test_a_thermo_run_equals_thermos_own_library_and_opens_as_lines(shared_data, tmp_path):
    folder, expected = expected_in(shared_data, "thermo")
    figures = expected["small.RAW"]
    check_scans(all_spectra(thermo.open_run(folder / "small.RAW", centroids=False)), figures)
    lines = [shutil.copyfile(folder / "small.RAW", tmp_path / f"line_{n}.raw") for n in (1, 2)]
    with nm.open(lines, spectra="profile") as image, nm.open(lines[0]) as centroids:
        assert_allclose(image.read()[:, 0], figures["first"][0]["total"], rtol=1e-7)
        assert (centroids.shape, centroids.axis.centroid) == ((1, 7), True)
    assert_survives_damage(lines[0])


def test_a_thermo_file_is_told_by_content_and_says_what_it_needs(tmp_path, monkeypatch):
    path = tmp_path / "a.raw"
    path.write_bytes(b"\x01\xa1" + "Finnigan".encode("utf-16-le") + bytes(2000))
    with pytest.raises(nm.MassImageError, match="a.raw: .*convert it to mzML"):
        nm.open(path)
    monkeypatch.setitem(sys.modules, "openreadout", None)
    with pytest.raises(nm.MassImageError, match="pip install .openreadout"):
        nm.open(path)
    path.write_bytes(bytes(2000))
    with pytest.raises(nm.MassImageError, match="not a mass image"):
        nm.open(path)
