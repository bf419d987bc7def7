"""Simulated ablation: a log and a trace, written as the instruments do, of a known sample."""

import datetime
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

NAMES = ("Na23", "P31", "Zn66")
GAS = np.array([5000.0, 200.0, 20.0])
HEADING = (
    "Timestamp, Sequence Number, SubPoint Number, Vertex Number, Comment, X(um), Y(um), "
    "Intended X(um), Intended Y(um), Scan Velocity (um/s), Laser State, Laser Rep. Rate (Hz), "
    "Spot Type, Spot Size (um)"
)


def even(level):
    return lambda x, y: np.multiply.outer(np.ones_like(x), level * np.array([1.0, 2.0, 0.5]))


def slopes(x, y):
    """Each channel tells something of its place: nothing, x and y."""
    return np.stack([np.full_like(x, 4e4), 2e4 + 100 * x, 2e4 + 100 * y], axis=-1)


@dataclass
class Raster:
    """`way` is right, left, down, up, or one of those and "back" for back and forth."""

    name: str = "Map"
    sample: object = slopes
    n_lines: int = 6
    length: float = 200.0
    way: str = "right"
    spot: float = 20.0
    speed: float = 100.0
    corner: complex = 5000 + 7000j

    def strokes(self):
        for line in range(self.n_lines):
            ends = np.array([0, self.length]) + 1j * self.spot * (line + 0.5)
            if ("left" in self.way or "up" in self.way) != ("back" in self.way and line % 2):
                ends = ends[::-1]
            yield 1j * ends.conj() if "down" in self.way or "up" in self.way else ends


@dataclass
class Run:
    """`gas` and `sensitivity` are factors, given the share of the run that has passed."""

    patterns: list = field(default_factory=lambda: [Raster()])
    delay: float = 7.3
    sweep: float = 0.05
    washout: float = 0.0
    gap: float = 1.5
    jitter: float = 0.1
    noise: bool = False
    stretch: float = 0.0
    gas: object = np.ones_like
    sensitivity: object = np.ones_like
    one_by_one: bool = False
    start: str = "2024-07-17 13:12:58.112"
    seed: int = 0

    def write(self, folder, name="run"):
        """Return the log and the trace."""
        random, now, rows, fired = np.random.default_rng(self.seed), 0.0, [HEADING], []
        zero = datetime.datetime.fromisoformat(self.start)

        def log(time, place, state, pattern, number=""):
            stamp = (zero + datetime.timedelta(seconds=time)).isoformat(" ", "milliseconds")
            start = f"{number},1,,{pattern.name}" if number else ",,,"
            place, spot = place + pattern.corner, f"{pattern.spot:g} x {pattern.spot:g}"
            rows.append(f"{stamp},{start},{place.real:.4f},{place.imag:.4f},,,,{state},0,,{spot}")

        for number, pattern in enumerate(self.patterns, 1):
            for line, (start, stop) in enumerate(pattern.strokes()):
                if self.one_by_one or not line:
                    log(now - 0.1, start, "Off", pattern, len(rows) if self.one_by_one else number)
                end = round(now + (pattern.length / pattern.speed or 2), 3)
                log(end + 0.1, stop, "Off", pattern)  # the stage's rows come ahead of their time
                log(now, start, "On", pattern)
                log(end, stop, "Off", pattern)
                fired.append((now, end, start, stop, pattern.sample))
                now = round(end + self.gap + self.jitter * random.random(), 3)
            now += 2 * self.gap
        fine = self.sweep / 8
        times = (np.arange(8 * int((self.delay + now + 5) / self.sweep)) + 0.5) * fine
        signal, logged = np.zeros((len(times), 3)), (times - self.delay) / (1 + self.stretch)
        for first, last, start, stop, sample in fired:
            own = slice(*np.searchsorted(logged, [first, last]))
            places = start + (stop - start) * (logged[own] - first) / (last - first)
            signal[own] = sample(places.real, places.imag)
        if self.washout:
            kept = np.exp(-fine / self.washout)
            signal = lfilter([1 - kept], [1, -kept], signal, axis=0)
        times, signal = times.reshape(-1, 8).mean(axis=1), signal.reshape(-1, 8, 3).mean(axis=1)
        shares = (times / times[-1])[:, None]
        values = signal * self.sensitivity(shares) + GAS * self.gas(shares)
        if self.noise:  # counting, and the laser's flicker
            dwell = self.sweep / 3
            values = (
                random.poisson(values * random.gamma(400, 1 / 400, shares.shape) * dwell) / dwell
            )
        paths = folder / f"{name}_log.csv", folder / f"{name}_data.csv"
        paths[0].write_text("\n".join(rows) + "\n")
        heading = ",".join(["Time [Sec]", *NAMES])
        np.savetxt(paths[1], np.column_stack([times, values]), "%.4f", ",", "\n", heading, "", "")
        return paths
