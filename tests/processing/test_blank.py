"""Subtracting a blank and correcting the sensitivity, against runs whose truth is known."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import recorded_warnings
from tests.formats.laser.runs import GAS, Raster, Run, even
from tests.images import dense

LEVELS = np.array([1.0, 2.0, 0.5])
CORNER = nm.Roi.rectangle((0, 0), (1, 2))


def opened(folder, *patterns, name="run", **settings):
    return nm.open(Run(list(patterns), **settings).write(folder, name)[0])


def inner(image, name):
    """Return a section without the ends of its lines, where a sweep is partly gas."""
    return dense(image)[image.sections[name].slices][1:-1, 1:-1]


@pytest.mark.parametrize("way", ["left", "down back"])
def test_a_gas_blank_that_drifts_is_taken_off_at_each_pixels_time(tmp_path, way, small_tiles):
    tissue = Raster("Map", even(3e3), 24, way=way)
    with opened(tmp_path, tissue, gas=lambda t: 1 + t, washout=0.01) as image:
        net = analysis.subtract_blank(image)
        assert np.ptp(inner(image, "run_log")[..., 0]) > 3500
        assert_allclose(inner(net, "run_log") / LEVELS, 3e3, atol=5)
        part = nm.split(image, {"part": nm.Roi.rectangle((3, 2), (8, 7))})
        assert_allclose(dense(analysis.subtract_blank(part)), dense(net)[3:9, 2:8])
        with nm.open(nm.write(image, tmp_path / "copy.mspix")) as copy:
            assert_allclose(dense(analysis.subtract_blank(copy)), dense(net))


def test_what_the_sample_lacks_comes_out_as_zero_on_average(tmp_path):
    def no_zinc(x, y):
        return even(1e6)(x, y) * [1, 1, 0]

    log, trace = Run([Raster("Map", no_zinc, 30)], noise=True, washout=0.1, gap=4).write(tmp_path)
    sweeps = np.loadtxt(trace, delimiter=",", skiprows=1)
    sweeps[100, 3] = 1e6  # a particle in the gas
    np.savetxt(trace, sweeps, "%.4f", ",", header="Time,Na23,P31,Zn66", comments="")
    with nm.open(log) as image:
        zinc = analysis.subtract_blank(image).read("66Zn")
        assert image.source.info.facts.ablation.gas["Na23"].mean() == pytest.approx(GAS[0], 0.01)
    assert abs(zinc.mean()) < 4  # of 20, which is a third of a count in a sweep
    assert 0.3 < (zinc < 0).mean() < 0.7


def test_each_run_of_a_study_loses_its_own_gas(tmp_path):
    with (
        opened(tmp_path, Raster(sample=even(1e4)), name="a") as first,
        opened(tmp_path, Raster(sample=even(1e4)), name="b", gas=lambda t: 3 + 0 * t) as second,
        analysis.subtract_blank(nm.combine({"a": first, "b": second})) as net,
    ):
        assert_allclose([inner(net, name) / LEVELS for name in "ab"], 1e4)


def test_without_a_gas_blank_the_way_out_is_named(tmp_path):
    with pytest.raises(nm.MassImageError, match="no gas blank. Draw an ROI"):
        analysis.subtract_blank(nm.MassImage.from_array(np.ones((2, 2, 2))))
    with opened(tmp_path, Raster()) as image:
        with pytest.raises(nm.MassImageError, match="before binning"):
            analysis.subtract_blank(analysis.bin_pixels(image, 2))
        with pytest.raises(nm.MassImageError, match="subtracted from it already"):
            analysis.subtract_blank(analysis.subtract_blank(image))
    log, trace = Run(delay=0, gap=0.3, washout=0.2).write(tmp_path)
    trace.write_text("".join(trace.read_text().splitlines(keepends=True)[:290]))
    with nm.open(log) as image, pytest.raises(nm.MassImageError, match="never washes out"):
        analysis.subtract_blank(image)


def test_an_areas_mean_is_taken_off_the_measured_pixels(small_tiles):
    random = np.random.default_rng(0)
    cube, sampled = random.poisson(1.0, (9, 11, 4)).astype("u2"), random.random((9, 11)) > 0.2
    image = nm.MassImage.from_array(cube, [10, 20, 30, 40], sampled=sampled)
    net = analysis.subtract_blank(image, CORNER)
    expected = (cube - cube[:2, :3][sampled[:2, :3]].mean(axis=0)) * sampled[..., None]
    assert_allclose(dense(net), expected, atol=1e-12)
    assert_allclose(net.read(nm.Window(15, 35)), expected[..., 1:3].sum(axis=2), atol=1e-12)
    assert_array_equal(net.sampled(), sampled)
    row = analysis.roi_table(net, {"blank": CORNER}, [nm.Window(19, 21)]).iloc[0]
    assert row["mean"] == pytest.approx(0, abs=1e-12)
    with pytest.raises(nm.MassImageError, match="none of its pixels"):
        analysis.subtract_blank(image, nm.Roi.pixel(50, 50))


def test_each_section_loses_its_own_area_wherever_it_lies_and_the_others_the_mean():
    images = {
        name: nm.MassImage.from_array(np.full((4, 4, len(own)), level), names=own)
        for name, level, own in (("a", 1.0, ["x", "y"]), ("b", 4.0, ["x"]), ("c", 10.0, ["x", "y"]))
    }
    with recorded_warnings() as said:
        study, turned = nm.combine(images), nm.combine(dict(reversed(images.items())))
        b = study.sections["b"]
        roi = nm.Roi.rectangle((0, 0), (0, 1)) | nm.Roi.pixel(b.top, b.left)
        (step,) = (net := analysis.subtract_blank(study, roi)).recipe
        assert "no pixel in c" in said[-1]
        again = eval(step.code("study"), {"nm": nm, "analysis": analysis, "study": study})
        assert again.recipe == (Step.from_record(json.loads(json.dumps(step.to_record()))),)
        for result in (net, nm.replay(turned, [step])):
            found = {
                name: dense(result)[s.top, s.left].tolist() for name, s in result.sections.items()
            }
            assert found == {"a": [0, 0], "b": [0, 0], "c": [8, 9]}
        assert "check that it is empty here" in said[-1]
    with pytest.raises(nm.MassImageError, match="chosen in a, which is not among"):
        nm.replay(images["a"], [step])


def test_removed_ions_stay_removed(tmp_path):
    with opened(tmp_path, Raster()) as image:
        assert not dense(analysis.subtract_blank(analysis.remove_ions(image, ["Na23"])))[
            ..., 0
        ].any()


def gels(*names, level=1e5):
    return [Raster(name, even(level * (n + 1)), 3) for n, name in enumerate(names)]


def falling(share):
    return 1 - share * [0.3, 0.1, -0.2]


def test_the_sensitivity_is_made_that_of_the_first_standards(tmp_path):
    patterns = [*gels("Gel 1", "Gel 2"), Raster("Map", even(2e4), 20), *gels("Gel 1", "Gel 2")]
    with opened(tmp_path, *patterns, sensitivity=falling) as image:
        steady = analysis.correct_sensitivity(net := analysis.subtract_blank(image))
        assert np.ptp(inner(net, "Map")[..., 0]) > 2000
        assert_allclose(inner(steady, "Map") * 5 / inner(steady, "Gel 1")[0, 0], 1, rtol=0.005)
        assert_allclose(inner(steady, "Gel 2 (2)"), inner(steady, "Gel 2"), rtol=0.005)
        assert_allclose(inner(steady, "Gel 2"), inner(net, "Gel 2"), rtol=0.02)
        step = steady.recipe[-1]
        assert "(Gel 1, Gel 2, Gel 1 (2), Gel 2 (2))" in str(step)
        work = analysis.SavedWork(analysis.SavedSource.of(steady))
        with analysis.load_work(
            analysis.save_work(work, tmp_path / "w.mspix.json")
        ).open() as saved:
            made = eval(step.code("net"), {"analysis": analysis, "net": net})
            for again in (saved, made, pickle.loads(pickle.dumps(steady))):
                assert_array_equal(dense(again), dense(steady))
        with pytest.raises(nm.MassImageError, match="subtract it first"):
            analysis.correct_sensitivity(image)
        with pytest.warns(nm.MassImageWarning, match="change by over 50%|before and after"):
            analysis.correct_sensitivity(net, ["Gel 1", "Gel 2 (2)"])


def test_a_channel_that_the_standards_lack_is_left_as_it_is(tmp_path):
    first, last = (Raster(name, lambda x, y: even(1e5)(x, y) * [1, 1, 0], 3) for name in "AB")
    tissue = Raster("Map", even(1e5), 20)
    with opened(tmp_path, first, tissue, last, sensitivity=falling, noise=True) as image:
        net = analysis.subtract_blank(image)
        with pytest.raises(nm.MassImageError, match="Name the sections that are one standard"):
            analysis.correct_sensitivity(net)
        with pytest.warns(nm.MassImageWarning, match="too weak or uneven to correct Zn66"):
            steady = analysis.correct_sensitivity(net, ["A", "B"])
        assert_allclose(steady.read("Zn66"), net.read("Zn66"))
        early, late = (half.mean() for half in np.split(inner(steady, "Map")[..., 0], 2))
        assert early == pytest.approx(late, rel=0.025)


def test_a_run_keeps_its_gas_and_times_through_a_step_that_goes_by_section(tmp_path):
    patterns = [*gels("Gel"), Raster("Map", even(2e4)), *gels("Gel")]
    with opened(tmp_path, *patterns, sensitivity=falling) as image:
        plain, cleaned = (
            dense(analysis.correct_sensitivity(analysis.subtract_blank(own)))
            for own in (image, analysis.remove_ions(image, ["Na23"]))
        )
    assert_allclose(cleaned, plain * [0, 1, 1])
