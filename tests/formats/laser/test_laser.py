"""A laser log with its trace: the real map, and simulated runs whose truth is known."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from benchmarks import laser_trials
from napari_mspix import analysis
from napari_mspix.formats.laser.log import read_log
from napari_mspix.formats.shared import reading
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.session.replays import carried_to
from napari_mspix.work.document import Document
from tests.damage import assert_survives_damage
from tests.formats.laser.runs import GAS, Raster, Run, even, slopes
from tests.images import dense


def read(path, **options):
    with nm.open(path, **options) as image:
        return dense(image)


def truth(shape, size=(20, 20)):
    y, x = (np.indices(shape) + 0.5) * np.reshape(size, (2, 1, 1))
    return slopes(x, y) + GAS


@pytest.fixture
def pair(tmp_path):
    return Run().write(tmp_path)


def edited(path, edit, encoding="utf-8"):
    path.write_bytes(edit(path.read_text()).encode(encoding))


@pytest.mark.parametrize("name", ["mapa.Iolite.csv", "mapa_data.csv"])
def test_the_real_map_has_its_31_rows_and_its_sums(shared_data, name):
    with nm.open(shared_data / "instruments/laser-log" / name) as image:
        calcium, sampled = image.read("44Ca"), image.sampled().compute()
        assert (image.shape, image.metadata["laser_delay_s"]) == ((31, 22), 12.5)
        assert image.pixel_size_um == pytest.approx((50, 33 * 1.5), rel=0.01)
    assert (sampled.sum(), set(sampled.sum(axis=1))) == (673, {21, 22})
    sums = calcium.sum(), calcium[0].sum(), calcium[15].sum()
    assert sums == pytest.approx((57299317.87, 2216480.95, 2195259.76), abs=0.005)


def test_real_rasters_in_five_directions_show_one_side_blank(shared_data, tmp_path):
    folder = shared_data / "instruments/laser-log"
    strokes = read_log(log := folder / "LaserLog_test_rasters.csv", None, None)
    assert (len(strokes), {stroke.spot for stroke in strokes}) == (25, {40 + 40j})
    with np.load(folder / "laserlog_test_data.npz") as stored:  # a trace for each pattern
        starts = np.array([[stroke.start_s] for stroke in strokes[::5]])
        sweeps = np.column_stack(
            [(stored["times"] + starts).ravel(), stored["data"]["Ho165"].ravel()]
        )
    np.savetxt(trace := tmp_path / "t.csv", sweeps, "%.5f", ",", header="Time,Ho165", comments="")
    with recorded_warnings(), nm.open(log, trace=trace) as image:
        maps = [image.read("Ho165", region=box) for box in image.sections.values()]
        assert image.metadata["laser_delay_s"] == pytest.approx(-0.15, abs=0.1)
    assert [own.shape for own in maps] == [(5, 27), (5, 26), (28, 5), (28, 5), (5, 27)]
    assert [own.sum() for own in maps[:2]] == pytest.approx([817417.808, 843837.069], rel=0.05)
    for own in (maps[0], maps[1], maps[4]):
        assert own[:, 1:8].max() < 100
        assert own[:, 18:24].min() > 1000


@pytest.mark.parametrize("way", ["right", "left", "down", "up", "right back", "up back"])
def test_lines_in_any_direction_give_the_sample_as_it_lies(tmp_path, way):
    with nm.open(Run([Raster(way=way)]).write(tmp_path)[0]) as image:
        assert image.shape == ((10, 6) if way.startswith(("up", "down")) else (6, 10))
        assert image.pixel_size_um == (20, 20)
        assert image.metadata["laser_delay_s"] == pytest.approx(7.3, abs=0.02)
        assert image.metadata["intensity_unit"] == "counts a second"
        # A mean of four sweeps, of which one may be half gas; in the middle, to within 3 µm.
        assert_allclose(dense(image), truth(image.shape), rtol=0.15)
        assert_allclose(dense(image)[1:-1, 1:-1], truth(image.shape)[1:-1, 1:-1], atol=300)


def test_slow_sweeps_are_a_pixel_each_unless_a_width_leaves_some_unsampled(tmp_path):
    log, trace = Run([Raster(length=900, way="right back")], sweep=0.45).write(tmp_path)
    with nm.open(log, delay_s=7.3) as image:
        assert (image.shape, image.pixel_size_um) == ((6, 20), (20, 45))
        assert image.sampled().all()
        assert_allclose(dense(image)[:, 1:-1], truth((6, 20), (20, 45))[:, 1:-1], atol=2300)
        total = image.tic().sum().compute()
    with nm.open(trace, delay_s=7.3, pixel_width_um=20) as image:
        assert (image.shape, image.sampled().sum().compute()) == ((6, 45), 120)
        assert image.tic().sum().compute() == pytest.approx(total)


def test_each_pattern_is_a_section_with_its_own_pixels(tmp_path):
    gel, spot = Raster("Gel", even(1e4), 1, spot=40), Raster("Spot", even(3e4), 1, 0)
    with pytest.warns(nm.MassImageWarning, match="Gel and Map differ in spot size"):
        image = nm.open(Run([gel, Raster(), spot, gel]).write(tmp_path)[0])
    with image:
        sections = {s.name: (s.region.shape, s.pixel_size_um) for s in image.source.info.sections}
        assert sections == {
            "Gel": ((1, 5), (40, 40)),
            "Map": ((6, 10), (20, 20)),
            "Spot": ((1, 1), (20, 20)),
            "Gel (2)": ((1, 5), (40, 40)),
        }
        assert image.sampled().sum().compute() == 71
        assert image.read("P31", region=image.sections["Spot"]) == pytest.approx(60200, rel=0.02)


def test_lines_and_spots_that_are_logged_one_by_one_make_one_map(tmp_path):
    lines = Run(one_by_one=True).write(tmp_path, "a")[0]
    assert_array_equal(read(lines), read(Run().write(tmp_path, "b")[0]))
    spots = [Raster(n_lines=3, length=0, corner=30 * x) for x in range(4)]
    with nm.open(Run(spots, one_by_one=True).write(tmp_path, "c")[0]) as image:
        assert (image.shape, image.pixel_size_um) == ((3, 4), (20, 30))


def test_a_second_pass_is_not_mixed_with_the_first(tmp_path):
    passes = [Raster(sample=even(level), n_lines=3) for level in (9e4, 3e4)]
    with nm.open(Run(passes, one_by_one=True).write(tmp_path)[0]) as image:
        found = {name: np.median(image.read("P31")[b.slices]) for name, b in image.sections.items()}
    assert found == pytest.approx({"Map": 180200, "Map, pass 2": 60200})


def test_a_path_that_turns_while_firing_is_read_line_by_line(tmp_path):
    log, trace = Run([Raster(way="right back")], gap=0.2, jitter=0).write(tmp_path)
    expected, rows = read(log, delay_s=7.3), log.read_text().splitlines()
    corners = [row.replace("Off", "On") for n, row in enumerate(rows[2:-1]) if n % 3]
    log.write_text("\n".join([*rows[:2], *corners, rows[-1], ""]))
    with pytest.warns(nm.MassImageWarning, match="5 strokes do not run along"):
        assert_array_equal(read(trace, delay_s=7.3), expected)


@pytest.mark.parametrize("kind", laser_trials.KINDS)
def test_the_delay_and_the_blank_are_right_or_there_is_a_warning(tmp_path, kind):
    run = laser_trials.simulated(kind, 34)  # its washout is nearly as long as its gaps
    warned, is_late, is_blank_out = laser_trials.trial(run, tmp_path)
    assert warned == (kind == "tissue on glass")
    assert warned or not (is_late or is_blank_out)


def test_a_long_and_even_map_is_not_taken_whole_lines_late(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_mspix.formats.laser.delay._MOST_CELLS", 2**11)
    run = Run([Raster(sample=even(1e5), n_lines=300)], jitter=0, sweep=0.1, noise=True)
    with nm.open(run.write(tmp_path)[0]) as image:
        assert image.metadata["laser_delay_s"] == pytest.approx(7.3, abs=0.05)


def test_clocks_that_run_apart_are_brought_together(tmp_path):
    run = Run([Raster(n_lines=40)], gap=30, sweep=0.1, stretch=4e-4)
    with nm.open(run.write(tmp_path)[0]) as image:
        assert image.metadata["clock_difference_ppm"] == pytest.approx(400, abs=30)
        assert_allclose(dense(image)[:, 1:-1], truth((40, 10))[:, 1:-1], atol=1000)


def test_a_wrong_delay_or_another_runs_trace_gets_a_warning(pair, tmp_path):
    other = Run([Raster(n_lines=9, length=130)], gap=0.9).write(tmp_path, "other")[1]
    for options in ({"delay_s": 6.0}, {"trace": other}):
        with recorded_warnings() as said:
            read(pair[0], **options)
        assert any("while the laser is off" in text for text in said)
    with pytest.raises(nm.MassImageError, match="no sweep falls in any line"):
        read(pair[0], delay_s=-500)


def test_a_line_at_another_speed_gets_a_warning(pair):
    edited(pair[0], lambda text: text.replace("5200.0000,7030", "9200.0000,7030"))
    with pytest.warns(nm.MassImageWarning, match="run from 100 to 2100 µm/s"):
        read(pair[0])


def test_lines_after_the_end_of_the_trace_are_unsampled(pair):
    edited(pair[1], lambda text: text[: text.index("\n20.52") + 14])
    with recorded_warnings() as said, nm.open(pair[0], delay_s=7.3) as image:
        assert image.sampled().sum(axis=1).compute().tolist() == [10] * 4 + [0] * 2
    assert ["cut short" in said[0], "no sweep for 2 of its 6" in said[1]] == [True, True]


def test_the_other_file_is_found_by_its_name_or_asked_for(tmp_path):
    first, second = (
        Run().write(tmp_path, "run 1"),
        Run([Raster(n_lines=4)]).write(tmp_path, "run 10"),
    )
    assert [read(path).shape[0] for path in (*first, *second, list(first))] == [6, 6, 4, 4, 6]
    stray = second[1].rename(tmp_path / "export.csv")
    for path, option in ((stray, "log"), (second[0], "trace")):
        with pytest.raises(nm.MassImageError, match=f"Name it with the option {option}"):
            nm.open(path)
    assert_array_equal(read(stray, log=second[0]), read(second[0], trace="export.csv"))


def test_saved_work_opens_again_after_its_folder_has_moved(tmp_path):
    (folder := tmp_path / "a").mkdir()
    log, trace = Run([Raster(), Raster("Gel")]).write(folder)
    with nm.open(log, trace=trace, delay_s=7.25) as image, analysis.subtract_blank(image) as net:
        analysis.save_work(
            analysis.SavedWork(analysis.SavedSource.of(net)), folder / "w.mspix.json"
        )
        expected = dense(net)
    with analysis.load_work(folder.rename(tmp_path / "b") / "w.mspix.json").open() as again:
        assert_array_equal(dense(again), expected)
        assert list(again.sections) == ["Map", "Gel"]


def continental(text):
    return "Our run\n\n" + text.replace(",", ";").replace(".", ",").replace("\n", ";\r\n\r\n")


@pytest.mark.parametrize(
    ("log", "trace", "encoding"),
    [
        (continental, continental, "utf-16"),
        (lambda t: re.sub(r"2024-07-17 13(\S{10})", r"7/17/2024 1\1 PM", t), str, "utf-8-sig"),
        (str, lambda t: f"D:\\x.d\nIntensity Vs Time,CPS\n{t}\n\n  Printed:1/2/2024\n", "utf-8"),
        (str, lambda t: t.replace(" [Sec],Na23,P31", ",23NA,31p"), "utf-8"),
    ],
)
def test_files_as_people_save_them_give_the_same(pair, log, trace, encoding):
    expected = read(pair[0])
    edited(pair[0], log, encoding)
    edited(pair[1], trace, encoding)
    assert_array_equal(read(pair[1]), expected)


def test_a_run_goes_on_past_midnight(pair, tmp_path):
    late = Run(start="2024-12-31 23:59:50.112").write(tmp_path, "late")
    assert_allclose(read(late[0]), read(pair[0]))


@pytest.mark.parametrize(
    ("which", "old", "new", "cause"),
    [
        (0, r"2024-07-17 13:", "", "line 2: '12:58.012' is no time"),
        (0, r"(:\d\d)\.\d+", r"\1", "no fractions of a second"),
        (0, "Spot Size", "Size", "the column Spot Size is missing"),
        (0, ",On,", ",Off,", "never fires"),
        (0, "7030.0000", "9e9", "no place on a stage"),
        (0, "7110.0000", "9000000", "sweeps would be spread over"),
        (0, r",(\d)(\d{3})\.0000", r",\1.\2", "no thousands separators"),
        (1, "Zn66", "Note", "'Note' names no isotope"),
        (1, r"\n1\.0250", "\n0.0250", "line 22: its time does not follow"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(pair, which, old, new, cause):
    edited(pair[which], lambda text: re.sub(old, new, text))
    with recorded_warnings(), pytest.raises(nm.MassImageError, match=cause):
        nm.open(pair[0])


@pytest.mark.parametrize("text", ["Time,A1,A2\n0,1,2\n", "Timestamp,X,Y\n1,2,3\n", "Time\n1\n"])
def test_an_ordinary_table_is_left_to_others(pair, text):
    (other := pair[0].with_name("other.csv")).write_text(text)
    assert reading.locate(other) is None


def test_damage_is_survived(tmp_path):
    files = Run([Raster(n_lines=3)], delay=1, sweep=0.2).write(tmp_path)
    assert_survives_damage(files[0], list(files))


def test_work_that_goes_to_another_run_leaves_its_trace_and_delay_behind(tmp_path):
    log, trace = Run().write(tmp_path, "a")
    other = Run(delay=3).write(tmp_path, "b")[0]
    options = {"trace": trace.name, "delay_s": 7.3, "pixel_width_um": 40}
    document = Document(analysis.SavedSource((log,), 0, options))
    assert carried_to(document, [other], {}, lambda _: None).source.options == {
        "pixel_width_um": 40
    }


def test_a_speck_on_glass_with_the_right_delay_gets_no_warning(tmp_path):
    def speck(x, y):
        return even(1e5)(x, y) * (np.hypot(x - 100, y - 200) < 25)[:, None]

    log, _ = Run([Raster(sample=speck, n_lines=20)], noise=True).write(tmp_path)
    assert (read(log, delay_s=7.3)[..., 1] > 1e5).sum() == 4
