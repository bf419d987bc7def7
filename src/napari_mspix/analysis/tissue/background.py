"""Telling a section's background from its tissue, or that it has none.

Each common spectrum is tried as the background. The cells' excess over it is cut at a valley of its
histogram, and that split stands if the two sides differ as tissues seldom do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.tissue.planes import N_PLANES, Planes, clusters
from napari_mspix.model.arrays import Array

_FEWEST_CELLS, _SAMPLE_CELLS = 36, 20_000
#: Less than this share of a plane's brightest region counts as nothing.
_TRACE = 0.02
#: An ion begins to count as absent when it is this many times lower, and then fully does.
_ABSENT_FOLDS = 3, 12
#: From this much evidence a split stands; from `_DOUBTFUL` it is worth a warning.
_SURE, _DOUBTFUL = 1.0, 0.7


@dataclass(frozen=True, eq=False)
class _Split:
    """One way to divide a section: cells whose `_excess` reaches `cut` are tissue.

    Attributes
    ----------
    base
        The excess of the background itself.
    outer, border
        Which cells of the sample are background, and what share of the border is.
    evidence, vote, clarity
        How unlike two tissues the sides are; how likely it is that they are the right way round;
        and how well neighbouring cells agree.
    """

    gains: Array
    losses: Array
    sigma: float
    base: float
    cut: float
    outer: Array
    border: float
    evidence: float
    vote: float
    clarity: float


def score_planes(planes: Planes) -> tuple[Array, bool]:
    """Return a score from 0 to 1 that is 0.5 or more in tissue, and whether that is in doubt.

    A split that was too weak to make lies at 0.75.
    """
    values, sampled = planes.values, planes.sampled
    cells = np.flatnonzero(sampled)
    if len(cells) > _SAMPLE_CELLS:
        cells = np.sort(np.random.default_rng(0).choice(cells, _SAMPLE_CELLS, replace=False))
    for plane in values:
        _cap_hot_cells(plane, cells)
    splits = list(_splits(planes, cells)) if len(cells) >= _FEWEST_CELLS else []
    while splits:
        sure = [split for split in splits if split.evidence >= _SURE]
        # The vote says only which side is outside. Many splits agree on that, some of them noisy.
        likeliest = max(sure or splits, key=lambda split: split.vote)
        alike = [s for s in sure or splits if _is_within(s, likeliest) or _is_within(likeliest, s)]
        alike = [split for split in alike if split.border >= 0.8 * likeliest.border]
        best = max(alike, key=lambda split: split.clarity)
        if (score := _score(planes, best)) is None:
            splits.remove(best)
        elif not sure:
            return 0.5 + score / 2, True
        else:
            rivals = [split for split in sure if (split.outer != best.outer).mean() > 0.9]
            is_close = any(rival.vote > likeliest.vote - 0.15 for rival in rivals)
            return _with_dim_tissue(planes, best, score, sure), is_close
    brightness = np.sqrt(_blur(values.sum(axis=0), sampled, 1))
    return 0.5 + _ramp(brightness, 0, np.quantile(brightness.flat[cells], 0.99)) / 2, False


def _is_within(split: _Split, other: _Split) -> bool:
    return bool(other.outer[split.outer].mean() > 0.9 and split.border >= other.border / 2)


def _with_dim_tissue(planes: Planes, best: _Split, score: Array, splits: list[_Split]) -> Array:
    """Return the score of a split that finds more tissue, if that is solid and no fringe."""
    from scipy import ndimage

    tried = best.outer.mean()
    for split in sorted(splits, key=lambda split: -split.outer.mean()):
        if _is_within(split, best) and split.outer.mean() < tried - 0.003:
            tried = split.outer.mean()
            if (wider := _score(planes, split)) is None:
                continue
            added, rest = (planes.sampled & (score < 0.5) & s for s in (wider >= 0.5, wider < 0.5))
            if rest.any() and ndimage.minimum_filter(added, 3).sum() > 0.3 * added.sum():
                # The brighter end of an uneven background is solid too, but lies on the border.
                means = (planes.values.mean((1, 2), float, where=side) for side in (added, rest))
                evidence = _judge(next(means), next(means), planes.n_ions, split.border)[0]
                if evidence * split.border >= _DOUBTFUL * best.border:
                    score = wider
    return score


def _splits(planes: Planes, cells: Array) -> Iterator[_Split]:
    """Try the cells as they are, which keeps thin margins, and blurred, which shows dim tissue."""
    sampled, flat = planes.sampled, planes.values.reshape(len(planes.values), -1)
    (rim, rim_weights), area = _rim(sampled), np.count_nonzero(sampled)
    both, paired = np.concatenate([cells, rim]), cells[sampled.take(cells + 1, mode="clip")]
    if len(paired) < len(cells) / 2:  # scattered spots have no edges to find
        return
    raw, pairs = flat[:, cells], [flat.take(paired + n, 1, mode="clip") for n in (0, 1)]
    noise, places = _noise(*pairs), np.array(np.unravel_index(cells, sampled.shape))
    trials = []
    for sigma in (float(np.clip(2 * noise, 0.8, 5)), 0) if noise > 0.1 else (0,):
        rows = np.array([_blur(plane, sampled, sigma).ravel()[both] for plane in planes.values])
        spectra = _common_spectra(rows[:, :: len(both) // 4000 + 1])
        # Spectra of blurred cells are less noisy, so the unblurred ones are tried with them too.
        trials += [(spectrum, *_weights(spectrum, spectra)) for spectrum in spectra]
        for spectrum, gains, losses in trials:
            excess, base = _excess(rows, gains, losses), float(_excess(spectrum, gains, losses))
            valley = _valley(excess[: len(cells)], base)
            cut = valley or float(np.expm1(np.log1p(excess[: len(cells)]).mean()))
            outer, on_rim = np.split(excess < cut, [len(cells)])
            border = float(np.average(on_rim, weights=rim_weights))
            if not valley and (border < 0.9 or not 0.05 < outer.mean() < 0.95):
                continue
            inside, outside = (raw[:, side].mean(axis=1, dtype=float) for side in (~outer, outer))
            if not valley and np.mean(inside > 10 * outside) <= 0.5:
                continue  # a soft edge counts only round something far brighter
            evidence, richness = _judge(inside, outside, planes.n_ions, border)
            if outer.mean() > 0.35 and area < 0.9 * sampled.size:
                evidence *= 0.7  # whoever outlines a section leaves only a margin round it
            if evidence < _DOUBTFUL:
                continue
            # Where tissue shares the border, it is the side that is richer and more like a disc.
            disc = (~outer).mean() * area / (2 * np.pi * places[:, ~outer].var(axis=1).sum() + 1)
            vote = border + 0.5 * richness + 0.4 * disc
            clarity = _agreement(*(_excess(part, gains, losses) >= cut for part in pairs))
            clarity += 0.01 * (sigma == 0) - 0.2 * (not valley)
            yield _Split(gains, losses, sigma, base, cut, outer, border, evidence, vote, clarity)


def _rim(sampled: Array) -> tuple[Array, Array | None]:
    """Return cells at the edge of what was sampled and, in a rectangle, their weights."""
    from scipy import ndimage

    rim = np.flatnonzero(sampled & ~ndimage.binary_erosion(sampled))
    rim = rim[:: len(rim) // _SAMPLE_CELLS + 1]
    # Tissue that overflows a rectangle still leaves its corners free.
    places = (2 * np.array(np.unravel_index(rim, sampled.shape)).T + 1) / sampled.shape - 1
    return rim, (places**2).sum(axis=1) ** 2 if sampled.all() else None


def _common_spectra(rows: Array) -> Array:
    floors = _TRACE * np.quantile(rows, 0.99, axis=1) + rows.mean(axis=1) / 100 + 1e-30
    found = clusters(np.log(rows.T + floors), 8)
    return np.array([rows[:, c].mean(axis=1) for c in found if len(c) > rows.shape[1] / 400])


def _agreement(first: Array, second: Array) -> float:
    """Return Cohen's kappa."""
    by_chance = first.mean() + second.mean() - 2 * first.mean() * second.mean()
    return float(1 - (first != second).mean() / (by_chance or 1))


def _weights(background: Array, spectra: Array) -> tuple[Array, Array]:
    """Return weights of the planes that rise above a background, and of those that only fall."""
    tops = spectra.max(axis=0) + 1e-30
    levels = background + _TRACE * tops
    rises = np.log(tops / levels / 1.3).clip(0)
    falls = (spectra.min(axis=0) < background / 2) & (tops < 3 * background)
    rises *= ~falls
    gains, losses = rises / (rises.sum() or 1), falls / (falls.sum() or 1)
    return (gains / levels).astype(np.float32), (losses / levels).astype(np.float32)


def _excess(values: Array, gains: Array, losses: Array) -> Array:
    """Return tissue signal over matrix signal, in which changes of sensitivity cancel."""
    signal = np.tensordot(gains, values, 1) if gains.any() else np.ones_like(values[0])
    return signal / np.tensordot(losses, values, 1).clip(0.3) if losses.any() else signal


def _valley(excess: Array, base: float) -> float | None:
    """Return the middle of the first deep valley of the histogram above the background's peak."""
    from scipy import ndimage

    logs, width = np.log1p(excess), 0.01
    counts = np.bincount((logs.clip(0, 6) / width).astype(int), minlength=620).astype(float)
    # Bright tissue is spread more widely, so it takes a wider kernel to show its peak.
    fine, wide = (ndimage.gaussian_filter1d(counts, s) for s in (1.5, 6))
    start = int(min(np.log1p(base), 6) / width)
    blend = _ramp(np.arange(len(counts)) - start, 10, 50)
    density = (fine + blend * (wide - fine))[start:]
    lowest = np.minimum.accumulate(density)
    # A rise must be more than counting noise, and not so near as to be uneven background.
    rises = (density > 1.3 * lowest + 0.7 * np.sqrt(density)) & (lowest < density[0] / 2)
    rises &= np.arange(len(density)) * width > 0.15
    if not rises.any():
        return None
    before = density[: rises.argmax()]
    flat = np.flatnonzero(before <= 1.1 * before.min() + 0.02)
    cut = float(np.expm1((start + np.median(flat) + 0.5) * width))
    return cut if 0.005 < (excess < cut).mean() < 0.995 else None


def _judge(inside: Array, outside: Array, n_ions: Array, border: float) -> tuple[float, float]:
    """Return the evidence that `outside` is no tissue, and how much richer in ions `inside` is."""
    floors = np.maximum(inside, outside) / 1000 + 1e-30
    folds = np.log((inside + floors) / (outside + floors))
    gain = float(np.log((inside.sum() + floors.sum()) / (outside.sum() + floors.sum())))
    low, high = np.log(_ABSENT_FOLDS)
    # Square roots keep a few tall peaks from deciding, and a crowd of faint ones too.
    weights = np.sqrt(inside * n_ions) + 1e-30
    # A far brighter matrix brings out traces of the tissue's ions too.
    absent = float(np.average(_ramp(folds - min(gain + np.log(2), 0), low, high), weights=weights))
    # Tissue lowers all matrix ions alike, whereas between two tissues each ion goes its own way.
    shared = folds[folds < low]
    evidence = absent / (0.25 if len(shared) and np.ptp(shared) < np.log(1.3) else 0.4)
    own, foreign = (float(n_ions @ _ramp(sign * (folds - gain), 0, high)) for sign in (1, -1))
    richness = (own - foreign) / max(own + foreign, 1)
    if len(inside) == 1 and gain < 0:  # dark tissue in bright matrix, unless it is an empty hole
        return (-gain / np.log(2.5) if border > 0.9 and gain > -high else 0), richness
    if folds.max() < np.log(1.2):
        return 0, richness
    if folds.min() < -np.log(1.2):  # the outside has ions of its own
        return evidence * (border > 0.15), richness
    # It is only dimmer. The less of the border it holds, the dimmer it must be. With few channels,
    # which are often elements, a gas blank may not be far below the tissue.
    least = np.interp(border, (0.1, 0.7), (high, np.log(1.5 if n_ions.sum() <= N_PLANES else 4)))
    typical = float(np.average(folds, weights=weights))
    return max(typical / least, evidence * (border > 0.5)), richness


def _score(planes: Planes, split: _Split) -> Array | None:
    """Draw a split's edge with no more blur than its noise needs; None if it is all noise."""
    from scipy import ndimage

    sampled, excess = planes.sampled, _excess(planes.values, split.gains, split.losses)
    smooth = _blur(excess, sampled, split.sigma)
    inner = (smooth >= split.cut) & sampled
    share, around = inner[sampled].mean(), _blur(inner.astype(np.float32), sampled, 1)
    # Among cells that are in or out by chance, this difference is the kernel's centre, 0.16.
    if share in (0, 1) or around[inner].mean() - around[sampled & ~inner].mean() < 0.35:
        return None
    # Single counts make false valleys, and leave cells that differ from all their neighbours.
    lone = sampled & (np.abs(around - inner) > 0.6)
    strays = max((lone & inner).sum() / (1 - share), (lone & ~inner).sum() / share)
    if strays > 0.03 * sampled.sum():
        return None
    # With the top cut off, a blur moves the edge of bright tissue no more than that of dim tissue.
    excess = np.minimum(excess, 2 * split.cut - split.base)
    core = ndimage.minimum_filter(inner | ~sampled, 2 * round(1.5 * split.sigma) + 1) & sampled
    on, off = excess[core if core.any() else inner], excess[sampled & ~inner]
    if (gap := on.mean() - off.mean()) <= 0:
        return None
    # This blur leaves each side about four standard deviations from the cut.
    sigma = min(2.3 * max(on.std(), off.std()) / gap, 8)
    is_tissue = _blur(excess, sampled, sigma) >= off.mean() + gap / 2
    logs, cut = np.log1p(smooth), np.log1p(split.cut)
    above = 0.5 + _ramp(logs, cut, np.quantile(logs[inner], 0.99)) / 2
    return np.where(is_tissue, above, 0.49 * _ramp(logs, logs[sampled].min(), cut))


def _noise(first: Array, second: Array) -> float:
    """Return how much neighbours differ in a typical plane, relative to its signal."""
    first, second = first.astype(float), second.astype(float)
    variances = ((first - second) ** 2).sum(axis=1) / 2
    ratios = variances / ((first * second).sum(axis=1) + variances / 1000 + 1e-300)
    return float(np.sqrt(np.median(ratios)))


def _cap_hot_cells(plane: Array, cells: Array) -> None:
    from scipy import ndimage

    sample = plane.flat[cells]
    if sample.any() and (hot := plane > (cap := 2 * np.quantile(sample[sample > 0], 0.95))).any():
        plane[hot & (ndimage.uniform_filter(hot * np.uint8(90), 3) < 35)] = cap


def _blur(plane: Array, sampled: Array, sigma: float) -> Array:
    """Return Gaussian means over the sampled cells."""
    from scipy import ndimage

    if sigma < 0.4:
        return plane
    if sampled.all():
        return np.asarray(ndimage.gaussian_filter(plane, sigma, truncate=3))
    sums, weights = (
        ndimage.gaussian_filter(part, sigma, output=np.float32, truncate=3)
        for part in (plane * sampled, sampled)
    )
    return np.asarray(sums / weights.clip(1e-6))


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.asarray(((values - low) / max(float(high - low), 1e-30)).clip(0, 1))
