"""Profiles with axes of their own, on an exact axis that interleaves all their points.

Neighbouring channels then come from different pixels, so the sum is a comb until it is put on
the pixels' own sampling.
"""

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.axis import is_uneven, midpoints
from napari_mspix.model.mz.spectrum import Presence
from napari_mspix.peaks.picked import Picked

_STRETCHES = 16
_LEAST_SPANS = 32
_MAX_POINTS = 2**22


def resample(
    mz: Array, intensity: Array, presence: Presence | None, n_pixels: int
) -> tuple[Array, Array] | None:
    """Return an interleaved profile at one point for each step of a pixel; None for any other."""
    if presence is None or mz[0] <= 0 or not is_uneven(mz):
        return None
    running = np.cumsum(presence.pixels, dtype=np.int64)
    used = np.flatnonzero(presence.pixels)
    if len(used) < _LEAST_SPANS or (running[-1] > 0.5 * n_pixels * len(used) and n_pixels > 1):
        return None
    # Where every pixel has points, as many points as there are pixels span one step.
    beyond = running.searchsorted(running[used] + n_pixels)
    firsts, lasts = used[beyond < len(mz)], beyond[beyond < len(mz)]
    firsts, lasts = firsts[mz[lasts] > mz[firsts]], lasts[mz[lasts] > mz[firsts]]
    if len(firsts) < _LEAST_SPANS:
        return None
    parts = (np.array_split(np.log(v), _STRETCHES) for v in (mz[firsts], mz[lasts] - mz[firsts]))
    x, y = np.array([(a.mean(), np.quantile(b, 0.1)) for a, b in zip(*parts, strict=True)]).T
    # Each kind of analyser has a power law, from a quadrupole's to an ion cyclotron's.
    power = min((0, 0.5, 1, 1.5, 2), key=lambda power: np.std(np.sort(y - power * x)[:8]))
    scale = np.exp(np.quantile(y - power * x, 0.25))
    ruler = (np.log(mz) if power == 1 else mz ** (1 - power) / (1 - power)) / scale
    places = ruler - ruler[0]
    if not _LEAST_SPANS <= places[-1] <= _MAX_POINTS:
        return None
    cells, beyond = places.astype(np.int64), places % 1
    sums = np.bincount(cells, intensity * (1 - beyond), cells[-1] + 2)
    sums += np.bincount(cells + 1, intensity * beyond)
    marks = (ruler[0] + np.arange(len(sums))) * scale
    return np.exp(marks) if power == 1 else (marks * (1 - power)) ** (1 / (1 - power)), sums


def on_channels(found: Picked, resampled: Array, mz: Array) -> Picked:
    """Return peaks that were found on a `resampled` axis as runs of the channels at `mz`."""
    edges = mz.searchsorted(np.concatenate([[-np.inf], midpoints(resampled), [np.inf]]))
    found = found._replace(starts=edges[found.starts], stops=edges[found.stops])
    return Picked(*(column[found.starts < found.stops] for column in found))
