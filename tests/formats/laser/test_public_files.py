"""What other programs read in the public logs and traces, before any image is made of them."""

import numpy as np
import pytest

from napari_mspix.formats.laser.log import read_log
from napari_mspix.formats.laser.trace import spool_trace


def test_the_real_maps_log_and_trace_have_their_lines_and_sweeps(shared_data, tmp_path):
    folder = shared_data / "instruments/laser-log"
    strokes = read_log(folder / "mapa.Iolite.csv", None, None)
    ends = np.array([(stroke.start, stroke.stop) for stroke in strokes])
    assert (len(strokes), {stroke.spot for stroke in strokes}) == (31, {50 + 50j})
    assert (ends.imag.min(), ends.imag.max()) == (60480, 61979)
    assert (ends.real.min(), ends.real.max()) == (15829, 16901)
    assert set(np.abs(np.diff(ends.imag[:, 0]))) == {49, 50, 51}
    assert (*strokes[0][:2], *strokes[-1][:2]) == pytest.approx((0, 32.66, 1360.493, 1392.984))
    trace = spool_trace(folder / "mapa_data.csv", None, None, tmp_path, lambda _: None)
    names = [channel.name for channel in trace.channels]
    assert (trace.values.shape, names[0], names[-1]) == ((1538, 17), "Na23", "Er166")
    assert trace.values[:, names.index("Ca44")].sum() == pytest.approx(57912917.49, abs=0.005)


def test_the_real_rasters_lines_hold_the_sweeps_that_pewlib_adds_up(shared_data):
    folder = shared_data / "instruments/laser-log"
    strokes = read_log(folder / "LaserLog_test_rasters.csv", None, None)
    assert len({stroke.pattern for stroke in strokes}) == 5
    with np.load(folder / "laserlog_test_data.npz") as stored:  # a trace for each pattern
        times, values = stored["times"], stored["data"]["Ho165"]
    assert times.shape == values.shape == (5, 250)
    # pewlib spreads the first line's 24 sweeps over 26 pixels, and so counts two of them twice.
    for number, total in enumerate([817417.808 - values[0, [0, 12]].sum(), 843837.069]):
        lines = strokes[5 * number : 5 * number + 5]
        own = times[number] + 0.15 + lines[0].start_s
        inside = np.any([(line.start_s <= own) & (own < line.stop_s) for line in lines], axis=0)
        assert values[number, inside].sum() == pytest.approx(total, abs=0.001)
        assert (lines[0].stop.real < lines[0].start.real) == bool(number)
