"""Qtegra's three layouts, written here as the real ones are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from tests.damage import assert_survives_damage
from tests.formats.laser.runs import Run
from tests.images import dense

NAMES = ("153Eu", "31P", "32S | 32S.16O")
CUBE = np.random.default_rng(0).uniform(1, 9, (11, 6, 3)).round(3)  # 1,234 could be thousands
IN_ORDER = CUBE[..., [1, 2, 0]]
LAYOUTS = ("columns", "rows", "lines")
PREAMBLE = "<Identifier>:11-18-2020 04:26:15 AM;\nSoftware:Name=Qtegra;Version=2.7.2425.65;\n\n"


def write(folder, layout, separator=",", decimal=".", cube=CUBE, quantities=("Time", "Counter")):
    def text(rows):
        def cell(value):
            return value if isinstance(value, str) else f"{value:g}".replace(".", decimal)

        return "".join(separator.join([*map(cell, row), "\n"]) for row in rows).replace("nan", "")

    times = 0.2 + 0.5 * np.arange(cube.shape[1])
    if layout == "lines":
        (folder := folder / "lines").mkdir()
        dwell = ["", *["dwell time=0.2;xcal factor=66159.13097"] * 3]
        for number, line in enumerate(cube, 1):
            rows = [["Time", *NAMES], dwell, *np.column_stack([times, line])]
            (folder / f"map_{number}.csv").write_text(PREAMBLE + text(rows), "utf-8-sig")
        return folder
    rows = [[""] * 4 + [f"Sample {n}" for n in range(len(cube))], [""] * 4 + ["<Id>"] * len(cube)]
    for channel, name in enumerate(NAMES):
        for quantity in ("X [u]", "Analog", *quantities):
            for sweep, time in enumerate(times):
                own = cube[:, sweep, channel]
                values = {"Time": own * 0 + time, "Counter": own, "Y": own}.get(quantity, -own)
                rows.append(["MainRuns", str(sweep), name, quantity, *values])
    path = folder / "map.csv"
    path.write_text(text(rows if layout == "columns" else zip(*rows, strict=True)), "utf-8-sig")
    return path


@pytest.mark.parametrize("name", ["icap_columns.csv", "thermo_icap_ldr"])
def test_real_exports_give_what_pewlib_reads(shared_data, name):
    with nm.open(shared_data / "instruments/qtegra" / name) as image:
        assert (image.shape, image.axis.names) == ((5, 5), ("31P", "153Eu", "182W"))
        assert_allclose(dense(image).sum(axis=(0, 1)), [48708.803607, 55.000012, 25.000003], 1e-7)
        assert_allclose(image.read("P31")[[0, 4], [1, 0]], [1885.142140, 1935.149781], 1e-9)
        assert image.metadata["scan_interval_s"] == pytest.approx(1.0049, abs=1e-4)


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,", "\t."])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_and_notation_gives_the_image(tmp_path, layout, separator, decimal):
    path = write(tmp_path, layout, separator, decimal)
    with nm.open(path, scan_speed_um_s=30, line_spacing_um=20) as image:
        assert_array_equal(dense(image), IN_ORDER)
        assert (image.mz.tolist(), image.pixel_size_um) == ([31, 48, 153], (20, 15))
        assert image.metadata["intensity_unit"] == "counts a second"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_was_not_measured_is_unsampled_and_saved_work_opens(tmp_path, layout):
    cube = CUBE.copy()
    cube[2, 3, 1] = cube[4, 4:] = np.nan
    with pytest.warns(nm.MassImageWarning, match="sweeps lack a value"):
        image = nm.open(write(tmp_path, layout, cube=cube), serpentine=True)
    expected = IN_ORDER * np.isfinite(cube).all(axis=2, keepdims=True)
    expected[1::2] = expected[1::2, ::-1]
    with image:
        assert_array_equal(image.sampled(), expected.all(axis=2))
        work = analysis.SavedWork(analysis.SavedSource.of(image))
    with pytest.warns(nm.MassImageWarning, match="sweeps lack a value"):
        again = analysis.load_work(analysis.save_work(work, tmp_path / "w.mspix.json")).open()
    with again:
        assert_array_equal(dense(again), expected)


def test_it_needs_only_the_intensities(tmp_path):
    with nm.open(write(tmp_path, "columns", quantities=["Y"])) as image:
        assert_array_equal(dense(image), IN_ORDER)
    with pytest.raises(nm.MassImageError, match="export it with Counter"):
        nm.open(write(tmp_path, "rows", quantities=["Time"]))


def test_a_table_that_is_cut_short_is_refused(tmp_path):
    data = (path := write(tmp_path, "columns")).read_bytes()
    for end, cause in ((-30, "does not have the 11"), (data.rindex(b"MainRuns,0"), "cut short")):
        path.write_bytes(data[:end])
        with pytest.raises(nm.MassImageError, match=cause):
            nm.open(path)


def test_one_long_export_goes_with_a_laser_log_beside_it_and_lines_do_not(tmp_path):
    log, trace = Run().write(tmp_path)
    trace.write_text(PREAMBLE + trace.read_text().replace(" [Sec],Na23,P31,Zn66", ",23Na,31P,66Zn"))
    with nm.open(trace) as image:
        assert (image.format, image.shape) == ("laser", (6, 10))
    log.rename((folder := write(tmp_path, "lines")) / log.name)
    with nm.open(sorted(folder.glob("map*"))) as image:
        assert_array_equal(dense(image), IN_ORDER)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_is_survived(tmp_path, layout):
    assert_survives_damage(write(tmp_path, layout, cube=CUBE[:2, :3]))
