"""A first calibration of flight times, from the light ions that nearly every surface gives.

Any two strong peaks are tried as any two common ions. Only under the right choice do the other
peaks fall on whole masses too.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_mspix.ions import true_mz
from napari_mspix.model.arrays import Array
from napari_mspix.peaks.detection import Peak, strongest
from napari_mspix.processing.calibration import Calibration

#: By polarity. Some share a whole mass, and the exact one decides between them.
_COMMON = {
    "positive": "H+ C+ CH3+ Na+ Al+ C2H3+ Si+ C2H5+ K+ C3H3+ C3H5+ C3H7+ C4H7+ C4H9+ SiC3H9+",
    "negative": "H- C- CH- O- OH- F- C2- C2H- CN- O2- Cl- CNO- C4H-",
}
_N_PEAKS, _N_TRIED, _HEAVIEST = 40, 12, 100
#: Whole masses that hardly any ion has.
_EMPTY = (4, 5, 8, 9, 21, 22)
#: The log odds that the best choice needs, among the thousands tried, and its lead over another.
_SURE, _LEAD = 12.0, 3.0


def first_calibration(peaks: Sequence[Peak], polarity: str | None = None) -> Calibration | None:
    """Return a fit to three or more common ions, or None unless they are clearly there."""
    chosen = strongest(peaks, _N_PEAKS)
    times, strengths = np.reshape([(peak.mz, peak.strength) for peak in chosen], (-1, 2)).T
    kinds = [_COMMON[own].split() for own in ([polarity] if polarity else _COMMON)]
    masses = [np.array([true_mz(name) for name in names]) for names in kinds]
    if len(times) < 3:
        return None
    each = [_through_pairs(times, np.unique(times[:_N_TRIED]), own) for own in masses]
    odds, mz = np.concatenate(list(map(_evidence, each, masses))), np.concatenate(each)
    best = int(odds.argmax())
    rivals = odds[np.abs(mz[:, 0] - mz[best, 0]) > 0.5]
    if odds[best] < max(_SURE, rivals.max(initial=0) + _LEAD):
        return None
    kind = int(best >= len(each[0]))
    return _identified(times, strengths, mz[best], kinds[kind], masses[kind])


def _through_pairs(times: Array, anchors: Array, masses: Array) -> Array:
    """Return the peaks' m/z for each way in which two anchors could be two of the masses."""
    at = np.reshape(list(itertools.combinations(anchors, 2)), (-1, 1, 2, 1))
    pairs = [pair for pair in itertools.combinations(np.sort(masses), 2) if np.ptp(pair) > 0.5]
    roots = np.sqrt(pairs)[None, ..., None]
    along = (times - at[:, :, 0]) / (at[:, :, 1] - at[:, :, 0])
    found = roots[:, :, 0] + along * (roots[:, :, 1] - roots[:, :, 0])
    return np.asarray(found.clip(0).reshape(-1, len(times)) ** 2)


def _evidence(mz: Array, masses: Array) -> Array:
    """Return the log odds that each row of peaks lies at whole masses, and not just anywhere."""
    whole = np.rint(mz)
    # The peaks come strongest first, and only one counts for each mass.
    is_first = ~np.tril(whole[:, :, None] == whole[:, None], -1).any(axis=2)
    spread = 0.03 + 0.001 * whole
    density = np.exp(-(((mz - whole) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    prior = np.select([np.isin(whole, np.rint(masses)), np.isin(whole, _EMPTY)], [2.0, 0.1], 0.7)
    odds = np.log(0.15 + 0.85 * density * prior) * (is_first & (whole >= 1) & (whole <= _HEAVIEST))
    return np.asarray(odds.sum(axis=1) - 2 * (whole[:, :_N_TRIED] == 0).sum(axis=1))


def _identified(
    times: Array, strengths: Array, mz: Array, names: list[str], masses: Array
) -> Calibration | None:
    """Keep the peaks that agree best on exact masses. Strong ones count for most."""
    at_39, at_41 = (strengths[np.rint(mz) == mass].max(initial=0) for mass in (39, 41))
    # Hydrocarbons give more at 41 than at 39, and potassium far less.
    is_likely = np.not_equal(names, "C3H3+" if at_39 > at_41 else "K+")
    peaks, ions = np.nonzero((np.rint(mz)[:, None] == np.rint(masses)) & is_likely)
    best, kept = 0.0, np.empty(0, int)
    for pair in map(list, itertools.combinations(range(len(peaks)), 2)):
        if abs(np.diff(masses[ions[pair]])[0]) < 0.5:
            continue
        line = Calibration("tof", tuple(times[peaks[pair]]), tuple(masses[ions[pair]]))
        errors = np.abs(line(times[peaks]) - masses[ions]) / (0.004 + 2e-4 * masses[ions])
        near = np.flatnonzero(errors < 1)
        near = near[np.lexsort((errors[near], peaks[near]))]
        near = near[np.unique(np.rint(masses[ions[near]]), return_index=True)[1]]
        score = strengths[peaks[near]] @ (1 - errors[near] ** 2 / 2)
        if len(near) > 2 and score > best:
            best, kept = score, near
    if not len(kept):
        return None
    found = tuple(times[peaks[kept]]), tuple(masses[ions[kept]])
    return Calibration("tof", *found, tuple(names[n] for n in ions[kept]))
