"""When, by the trace's clock, the signal of each firing arrives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_mspix.formats.laser.trace import Trace
from napari_mspix.model.arrays import Array

_MOST_CELLS, _MOST_PEAKS = 2**20, 8
#: Another delay is ruled out if it loses this many times the noise, and also this share of what
#: one usual line would lose. The second keeps a faint washout from passing for an edge.
_SIGMAS, _EDGE_SHARE = 4, 0.25
#: Two computers' clocks differ by less than this.
_MOST_STRETCH = 1e-3


class Delay(NamedTuple):
    """The best delay in seconds, and the least and the most that fit as well."""

    best: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Signal:
    """All channels as one, from a baseline. `sums` adds it up to the end of each sweep."""

    trace: Trace
    sums: Array

    @classmethod
    def of(cls, trace: Trace, firings: Array | None = None) -> "Signal":
        """Channels count alike, from their means; or by how they follow `firings`, from the gas."""
        sample = trace.values[some := trace.some()]
        ceilings = np.quantile(sample, 0.999, axis=0)  # one particle must not decide
        sample = np.minimum(sample, ceilings)
        means, spreads = sample.mean(axis=0), sample.std(axis=0)
        weights = 1 / np.where(spreads > 0, spreads, np.inf)
        if firings is not None and 0 < (is_on := inside(trace.times[some], firings)).mean() < 1:
            likeness = (is_on - is_on.mean()) @ (sample - means) * weights / len(some) / is_on.std()
            weights *= np.maximum(likeness, 1e-3) ** 2
            means = np.median(sample[~is_on], axis=0)
        sums = np.empty(len(trace.times))
        for part in trace.batches():
            sums[part] = (np.minimum(trace.values[part], ceilings) - means) @ weights
        return cls(trace, np.cumsum(sums, out=sums))

    def until(self, times: Array) -> Array:
        """Return its sum up to some times. A sweep's time is taken for its middle."""
        ends = times - self.trace.sweep_s / 2
        first = self.sums[0] * np.clip((ends - self.trace.times[0]) / self.trace.sweep_s, -1, 0)
        return np.asarray(np.interp(ends, self.trace.times, self.sums) + first)

    def at(self, sweeps: Array) -> Array:
        return np.asarray(self.sums[sweeps] - self.sums[sweeps - 1] * (sweeps > 0))


def inside(times: Array, spans: Array) -> Array:
    """Return whether each time lies in one of some (start, stop), which ascend."""
    return np.asarray(np.searchsorted(spans.ravel(), times, side="right") % 2 == 1)


def find_delay(signal: Signal, firings: Array, near: Delay | None = None) -> Delay:
    """Return the delay that puts the most signal inside the firings, as (start, stop) in seconds.

    With washout, that is where the signal has half risen. It is sought between the ends of `near`.
    """
    from scipy.signal import correlate  # it is slow to import

    trace, zero = signal.trace, firings[0, 0]
    first, last = trace.times[[0, -1]] + np.array([-1, 1]) * trace.sweep_s
    if near is not None:
        first, last = zero + near.low, firings[-1, 1] + near.high
    cell = max(trace.sweep_s / 4, (last - first + firings[-1, 1] - zero) / _MOST_CELLS)
    durations = np.diff(firings)[:, 0]
    fired = np.repeat(np.append(0, np.cumsum(durations)), 2)[1:-1]
    edges = np.arange(zero, firings[-1, 1] + cell, cell)
    mask = np.diff(np.interp(edges, firings.ravel(), fired)) / cell
    cells = np.diff(signal.until(np.arange(first, last + cell, cell)))
    scores = correlate(cells, mask, method="fft")
    delays = first - zero + cell * (np.arange(len(scores)) - len(mask) + 1)
    if near is not None:
        scores[(delays < near.low) | (delays > near.high)] = -np.inf
    top = _sharpen(signal, firings, delays, scores)

    values = signal.at(some := trace.some())
    is_on = inside(trace.times[some] - delays[top], firings)
    if not 1 < is_on.sum() < len(some) - 2:
        return Delay(float(delays[top]), *delays[np.isfinite(scores)][[0, -1]].tolist())
    contrast = values[is_on].mean() - values[~is_on].mean()
    noise = 1.25 * np.abs(np.diff(values[~is_on])).mean() / np.sqrt(2)
    overlaps = np.append(correlate(mask, mask, method="fft")[len(mask) - 1 :], 0)
    shifts = np.abs(np.arange(len(scores)) - top)
    n_moved = 2 * (overlaps[0] - overlaps[shifts.clip(max=len(mask))]) * cell / trace.sweep_s
    edge = contrast * np.minimum(shifts * cell, np.median(durations) / 4) / trace.sweep_s
    margins = np.maximum(_SIGMAS * noise * np.sqrt(np.abs(n_moved)), _EDGE_SHARE * edge)
    fits = np.flatnonzero(scores >= scores[top] - margins)
    runs = np.split(fits, np.flatnonzero(np.diff(fits) > 2 + trace.sweep_s / cell) + 1)
    # Where lines start and end on bare glass, or whole lines do, the sample goes in the middle.
    spans = np.array([delays[run[[0, -1]]] for run in runs])
    is_covered = (spans[:, 1] + zero >= first) & (spans[:, 0] + firings[-1, 1] <= last)
    off_middle = np.abs(spans.mean(axis=1) - delays[fits[[0, -1]]].mean())
    run = runs[np.lexsort((off_middle, ~is_covered))[0]]
    is_flat = np.ptp(delays[run]) > 2 * (cell + trace.sweep_s)
    best = delays[run].mean() if is_flat else delays[run[scores[run].argmax()]]
    return Delay(float(best), min(best, delays[fits[0]]), max(best, delays[fits[-1]]))


def _sharpen(signal: Signal, firings: Array, delays: Array, scores: Array) -> int:
    """Move the likeliest delays to their exact peaks, in place, and return the number of the best.

    In a map of many even lines, being part of a cell out loses more than being whole lines out.
    """
    from scipy.signal import find_peaks

    start, cell, done = delays[0], delays[1] - delays[0], set[int]()
    starts = firings[len(firings) // 4 :, 0]
    jumps = starts[2 ** np.arange((len(starts) - 1).bit_length())] - starts[0]
    peaks = np.append(find_peaks(scores, distance=8)[0], scores.argmax())
    wanted = peaks[np.argsort(scores[peaks])[-_MOST_PEAKS:]]
    while new := sorted({n for n in wanted.tolist() if np.isfinite(scores[n])} - done):
        done.update(new)
        for number in new:
            for reach in (cell, cell / 4, cell / 16):
                tried = delays[number] + np.linspace(-reach, reach, 9)
                sums = np.diff(signal.until(firings + tried[:, None, None])).sum(axis=(1, 2))
                delays[number], scores[number] = tried[sums.argmax()], sums.max()
        others = delays[scores.argmax()] + np.append(-jumps, jumps)
        wanted = np.rint((others - start) / cell).astype(int).clip(0, len(scores) - 1)
    return int(scores.argmax())


def find_stretch(signal: Signal, firings: Array, delay: float, slack_s: float) -> float:
    """Return how much longer a second of the log is in the trace, if that clearly matters."""
    if len(firings) < 12:
        return 0.0
    reach = float(np.median(np.diff(firings[:, 0]))) / 2
    near, count = Delay(delay, delay - reach, delay + reach), len(firings) // 4
    early, late = (find_delay(signal, part, near) for part in (firings[:count], firings[-count:]))
    if max(late.low - early.high, early.low - late.high) < slack_s / 2:
        return 0.0
    stretch = (late.best - early.best) / (firings[-count:].mean() - firings[:count].mean())
    is_sure = max(early.high - early.low, late.high - late.low) < 2 * slack_s
    return float(stretch) if is_sure and abs(stretch) < _MOST_STRETCH else 0.0
