import contextlib
import shutil
import sqlite3
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine.entries import tidy_blocks
from napari_mspix.formats.bruker.calibration import TimsCalibration
from napari_mspix.session.fresh import with_acquired
from napari_mspix.work.document import Document
from tests.cli import test_commands
from tests.damage import assert_survives_damage
from tests.formats.instruments import files
from tests.formats.instruments.files import (
    MODEL_1,
    check_figures,
    edit_database,
    expected_in,
    tims_mz,
)
from tests.isomers import add_mobility

N_SAMPLES = 500
LOSES_MOBILITY = partial(pytest.warns, nm.MassImageWarning, match="not keep ion mobility")
#: A row of two regions apart, and below it a part of the first, backwards.
PLACES = [(x, 70, int(x > 102)) for x in (100, 101, 102, 105, 106)] + [(101, 71, 0), (100, 71, 0)]


def tims_run(path, kind, warming=0.0, second=False, places=PLACES, **settings):
    """Return a run, and each frame's m/z and intensities; for TSF, its profiles as well."""
    random, frames, points, profiles = np.random.default_rng(0), [], [], []
    rows = [MODEL_1, MODEL_1 | {"Id": 2, "C1": 153000.0}]
    for number, place in enumerate(places):
        size, t1, row = (
            0 if number == 1 else 60,
            25.3 + warming * number,
            rows[second and number > 3],
        )
        counts = random.integers(1, 100_000, size)
        if kind == "tdf":
            scans, indices = np.divmod(
                np.sort(random.choice(9 * N_SAMPLES, size, replace=False)), N_SAMPLES
            )
            data, facts = files.tdf_frame(2 * scans, indices, counts, 20)
            counts = np.floor(counts * 100 / 30 + 0.5)
        else:
            indices = np.sort(random.uniform(0, N_SAMPLES - 1, size))
            profile = random.integers(0, 2**20, N_SAMPLES) * (random.random(N_SAMPLES) < 0.2)
            widths = [random.uniform(1, 3, size)] * (settings.get("HasLineSpectraPeakWidth") == 1)
            data, facts = files.tsf_frame(indices, np.concatenate([counts, *widths]), profile)
            profiles.append((tims_mz(np.arange(N_SAMPLES), t1, row), profile))
        frames.append((data, facts | {"T1": t1, "MzCalibration": row["Id"]}, place))
        points.append((tims_mz(indices, t1, row), counts))
    settings = {"HasProfileSpectra": int(kind == "tsf")} | settings
    run = files.write_tims(path, kind, frames, N_SAMPLES, rows, **settings)
    return add_mobility(run) if kind == "tdf" else run, points, profiles


@pytest.mark.parametrize(("warming", "second"), [(0, False), (0.2, False), (0, True)])
@pytest.mark.parametrize(("kind", "spectra"), [("tdf", None), ("tsf", None), ("tsf", "profile")])
def test_every_point_is_where_its_frames_own_calibration_puts_it(
    tmp_path, small_tiles, kind, spectra, warming, second
):
    run, points, profiles = tims_run(tmp_path / "a b#%.d", kind, warming, second)
    ends = np.sort(np.random.default_rng(1).uniform(*tims_mz([0, N_SAMPLES], 25.3), (40, 2)))
    expected = np.zeros((40, 2, 7))
    for (x, y, _), (mz, values) in zip(PLACES, profiles if spectra else points, strict=True):
        expected[:, y - 70, x - 100] = ((mz >= ends[:, :1]) & (mz <= ends[:, 1:])) @ values
    with nm.open(run, spectra=spectra) as image:
        for _ in range(2):
            assert_array_equal(image.ion_images([nm.Window(*pair) for pair in ends]), expected)
            assert_array_equal(image.read(nm.Window(*ends[0])), expected[0])
            image.build_index()
        assert (image.pixel_size_um, image.spectrum().n_pixels) == ((50, 20), 7)
        assert image.metadata["temperature_drift_ppm"] == pytest.approx(60 * warming)
        with LOSES_MOBILITY() if kind == "tdf" else contextlib.nullcontext():
            files.assert_converts(image, tmp_path / "a.mspix")


def test_regions_are_named_rois_that_follow_a_crop(tmp_path):
    def pixels(image):
        whole = nm.Region.whole(image.shape)
        return {name: np.argwhere(roi.mask(whole)).tolist() for name, roi in image.regions.items()}

    with nm.open(tims_run(tmp_path / "a.d", "tdf")[0]) as image:
        assert pixels(image) == {
            "R00": [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1]],
            "R01": [[0, 5], [0, 6]],
        }
        assert image.spectrum(image.regions["R01"]).n_pixels == 2
        study = nm.combine([image, image])
        table = analysis.roi_table(study, study.regions, [nm.Window(0, 1e9)])
        assert table["n_pixels"].tolist() == [5, 2, 5, 2]
        assert (
            test_commands.run(f"spectrum {image.path} --roi R01")
            .stdout.partition("\n")[0]
            .count("R01")
            == 1
        )
        with LOSES_MOBILITY():
            nm.write(image, tmp_path / "b.mspix", roi=nm.Roi.rectangle((0, 4), (1, 5)))
    with nm.open(tmp_path / "b.mspix") as image:
        assert pixels(image) == {"R01": [[0, 1]]}


def test_spots_make_a_row_and_each_kind_of_frame_an_image(tmp_path):
    run, points, _ = tims_run(
        tmp_path / "a.d", "tsf", places=[(-1, -1, 0)] * 4, MaldiApplicationType="SingleSpectra"
    )
    edit_database(run, "UPDATE Frames SET MsMsType = 2 WHERE Id = 1")
    assert nm.list_images(run) == ["full scan, negative", "MS2, negative"]
    with nm.open(run) as image:
        assert_array_equal(image.read(), [[values.sum() for _, values in points[1:]]])
        assert (image.pixel_size_um, image.metadata["spots"]["2"]) == (None, "A4")


def test_any_main_file_opens_the_run_and_nothing_is_written_in_it(tmp_path):
    run = tims_run(tmp_path / "a.d", "tdf")[0]
    (tmp_path / "A.mis").write_text("<ImagingSequence/>")
    edit_database(run, "PRAGMA journal_mode = WAL")
    before = run.stat().st_mtime_ns, {file: file.read_bytes() for file in run.iterdir()}
    for path in (run, *run.iterdir(), tmp_path / "A.mis", tmp_path):
        with nm.open(path) as image:
            assert (image.path, image.format) == (run, "bruker-tdf")
    assert (run.stat().st_mtime_ns, {file: file.read_bytes() for file in run.iterdir()}) == before


def test_frames_that_are_only_in_the_log_of_an_interrupted_run_are_read(tmp_path):
    run = tims_run(tmp_path / "a.d", "tdf", ClosedProperly=0)[0]
    edit_database(run, "CREATE TABLE Later AS SELECT * FROM Frames WHERE Id > 5")
    edit_database(run, "DELETE FROM Frames WHERE Id > 5")
    with contextlib.closing(
        sqlite3.connect(run / "analysis.tdf", isolation_level=None)
    ) as database:
        database.executescript("PRAGMA journal_mode = WAL; INSERT INTO Frames SELECT * FROM Later")
        crashed = shutil.copytree(run, tmp_path / "crashed.d")
    before = {file: file.read_bytes() for file in crashed.iterdir()}
    with (
        pytest.warns(nm.MassImageWarning, match="interrupted; its 7 whole"),
        nm.open(crashed) as image,
    ):
        assert image.spectrum().n_pixels == 7
    assert {file: file.read_bytes() for file in crashed.iterdir()} == before


@pytest.mark.parametrize("kind", ["tdf", "tsf"])
def test_a_run_that_was_cut_keeps_its_whole_pixels(tmp_path, kind):
    run, points, _ = tims_run(tmp_path / "a.d", kind)
    binary = run / f"analysis.{kind}_bin"
    binary.write_bytes(binary.read_bytes()[:-5])
    with pytest.warns(nm.MassImageWarning, match="6 of its 7 frames"), nm.open(run) as image:
        assert image.read().sum() == sum(values.sum() for _, values in points[:6])
        assert not image.sampled()[1, 0]


def test_a_parent_folder_or_half_a_copy_says_what_is_wrong(tmp_path):
    run = tims_run(tmp_path / "a.d", "tdf")[0]
    with pytest.raises(nm.MassImageError, match="open one in it, such as a.d"):
        nm.open(tmp_path)
    (run / "analysis.tdf").unlink()
    with pytest.raises(nm.MassImageError, match="analysis.tdf is missing"):
        nm.open(run)


@pytest.mark.parametrize("states", [0, 1, 2])
def test_only_a_later_recalibration_is_warned_of(tmp_path, states):
    """An empty file stands for one that cannot be read."""
    run = tims_run(tmp_path / "a.d", "tsf")[0]
    with contextlib.closing(sqlite3.connect(run / "calibration.sqlite")) as database, database:
        for state in range(states):
            database.execute("CREATE TABLE IF NOT EXISTS CalibrationState (Id, Source)")
            database.execute(f"INSERT INTO CalibrationState VALUES ({state}, 'timsTof')")
    warns = pytest.warns(nm.MassImageWarning, match="recalibration .* not applied")
    with contextlib.nullcontext() if states == 1 else warns:
        nm.open(run).close()


def test_centroids_that_are_stored_with_their_widths_are_read(tmp_path):
    run, points, profiles = tims_run(tmp_path / "a.d", "tsf", HasLineSpectraPeakWidth=1)
    for spectra, expected in (("centroid", points), ("profile", profiles)):
        with nm.open(run, spectra=spectra) as image:
            window = nm.Window(*(image.mz[[100, 300]] + 1e-4))
            found = image.read(window)[*np.transpose([(y - 70, x - 100) for x, y, _ in PLACES])]
        sums = [own[(mz >= window.low) & (mz <= window.high)].sum() for mz, own in expected]
        assert_array_equal(found, sums)


def test_an_early_tdf_is_not_called_damaged(tmp_path):
    run = tims_run(tmp_path / "a.d", "tdf", SchemaVersionMajor=1, SchemaVersionMinor=0)[0]
    edit_database(run, "ALTER TABLE Frames DROP COLUMN AccumulationTime")
    with pytest.raises(nm.MassImageError, match=r"a.d: it is an early TDF \(schema 1.0\).*export"):
        nm.open(run)


def write_sequence(path, *names):
    areas = (f'<Area Type="3" Name="{name}"><Raster>20,20</Raster></Area>' for name in names)
    path.write_text(f"<ImagingSequence>{''.join(areas)}</ImagingSequence>", "cp1252")


def test_regions_also_have_the_names_of_fleximagings_areas(tmp_path):
    run = tims_run(tmp_path / "a.d", "tsf")[0]
    write_sequence(tmp_path / "a.mis", "tum\xf6r", "01")
    with nm.open(run) as image:
        sizes = analysis.roi_table(image, image.regions, [nm.Window(0, 1e4)])
        assert dict(sizes[["roi", "n_pixels"]].values) == {"R00": 5, "R01": 2, "tumör": 5, "01": 2}
        assert [roi.name for roi in with_acquired(Document(None), image).rois] == ["tumör", "01"]
    for names, cause in ((["a", "b", "c"], "2 regions but a.mis has 3"), (["<"], "is broken")):
        write_sequence(tmp_path / "a.mis", *names)
        with pytest.warns(nm.MassImageWarning, match=cause), nm.open(run) as image:
            assert list(image.regions) == ["R00", "R01"]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("UPDATE MzCalibration SET ModelType = 3", "of model 3"),
        ("UPDATE MzCalibration SET C3 = 1e-9", "cubic term"),
        ("UPDATE GlobalMetadata SET Value = 1 WHERE Key LIKE 'TimsC%'", "compression type 1"),
        ("INSERT INTO GlobalMetadata VALUES ('PeakListIndexScaleFactor', 2)", "ScaleFactor = 2"),
        ("UPDATE Frames SET NumPeaks = 1e9", "bytes in one frame"),
        ("UPDATE GlobalMetadata SET Value = 9000000000 WHERE Key LIKE 'Dig%'", "channels"),
        ("UPDATE MaldiFrameInfo SET XIndexPos = 9e6, YIndexPos = 900 WHERE Frame = 1", "pixels"),
        ("DROP TABLE Frames", "no table Frames"),
    ],
)
def test_a_variant_or_a_huge_claim_is_refused_by_name(tmp_path, statement, cause):
    run = tims_run(tmp_path / "a.d", "tsf")[0]
    edit_database(run, statement)
    with pytest.raises(nm.MassImageError, match=f"a.d.*{cause}"):
        nm.open(run)


@pytest.mark.parametrize(("kind", "spectra"), [("tdf", None), ("tsf", None), ("tsf", "profile")])
def test_damage_gives_an_error_that_names_the_run(tmp_path, kind, spectra):
    assert_survives_damage(tims_run(tmp_path / "a.d", kind)[0], spectra=spectra)


def frame_rows(run, query):
    address = f"{next(run.glob('*.t?f')).as_uri()}?immutable=1"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
        database.row_factory = sqlite3.Row
        return [dict(row) for row in database.execute(query)]


@pytest.mark.parametrize("name", ["example_tsf.d", "example_tdf.d", "tims_spot.d"])
def test_public_runs_agree_with_the_instruments_own_sums_and_calibrants(shared_data, name):
    folder, expected = expected_in(shared_data, "bruker-tsf" if "tsf" in name else "bruker-tdf")
    figures, row = expected[name], frame_rows(folder / name, "SELECT * FROM MzCalibration")[0]
    times, mz = figures["calibrants"]["flight_time_ns"], figures["calibrants"]["mz"]
    indices = (np.array(times) - row["DigitizerDelay"]) / row["DigitizerTimebase"]
    assert_allclose(TimsCalibration(folder, row).mz(indices, [len(mz)], np.ones(1)), mz, rtol=2e-8)
    with nm.open(folder / name) as image:
        # The instrument scales each frame's sum, where its library rounds each point.
        assert_allclose(image.read().sum(), figures["sum_of_Frames_SummedIntensities"], rtol=4e-5)
        if name == "tims_spot.d":
            (block,) = image.source.blocks(nm.Region(0, 1, 0, 1))
            assert (image.shape, block.n_entries) == ((1, figures["frames"]), figures["points"])
            assert abs(int(block.intensities.max()) - figures["first_frame_MaxIntensity"]) <= 1
        else:
            check_figures(image, figures)
            assert list(image.metadata["origin"].values()) == figures["first_index_xy"]
            assert image.metadata["polarity"] == "negative"


def count_points(image):
    return sum(block.n_entries for block, _ in tidy_blocks(image.source))


@pytest.mark.parametrize(("spectra", "key"), [(None, "line"), ("profile", "profile")])
def test_the_public_tsf_equals_another_readers(shared_data, spectra, key):
    folder, expected = expected_in(shared_data, "bruker-tsf")
    figures = expected["example_tsf.d"]
    with nm.open(folder / "example_tsf.d", spectra=spectra) as image:
        check_figures(image, figures[key])
        assert count_points(image) == figures[key]["points"]
        assert spectra or (image.read() == 0).sum() == figures["frames_without_line_peaks"]


def test_the_public_tdf_unscaled_equals_another_readers(shared_data, tmp_path):
    folder, expected = expected_in(shared_data, "bruker-tdf")
    run = shutil.copytree(folder / "example_tdf.d", tmp_path / "a.d", copy_function=shutil.copyfile)
    run.chmod(0o700)
    edit_database(run, "UPDATE Frames SET AccumulationTime = 100")
    figures = expected["example_tdf.d"]["stored_counts_summed_over_mobility"]
    with nm.open(run) as image:
        check_figures(image, figures)
        assert count_points(image) == figures["points"]


def test_both_models_and_the_intensity_scale_equal_brukers_library(shared_data):
    folder, expected = expected_in(shared_data, "bruker-tdf")
    figures, second = expected["diaPASEF.d"], expected["model_2_reference"]
    with nm.open(folder / "diaPASEF.d") as image:
        (block,) = image.source.blocks(nm.Region(0, 1, 0, 1))
        mz, values = image.mz[block.channels], block.intensities
        assert (len(mz), values.sum()) == (
            figures["points"],
            figures["total_intensity_vendor_scale"],
        )
        found = mz.min(), mz.max(), mz.sum(), mz[values.argmax()], values.max()
        assert_allclose(
            found,
            [*(figures[f"mz_{k}"] for k in ("min", "max", "sum")), *figures["largest"][0]],
            rtol=1e-11,
        )
        assert all(image.read(nm.Window(*w["mz"])).item() == w["sum"] for w in figures["windows"])
    model = TimsCalibration(folder, second["MzCalibration"])
    factors = model.factors(*np.array([[second["frame"]["T1"]], [second["frame"]["T2"]]]))
    assert_allclose(model.mz(np.array(second["index"]), [6], factors), second["mz"], rtol=1e-11)
