"""From the errors of a few references to a correction for each pixel.

A pixel's error is a line in m/z. Each reference also has scatter of its own, which correcting by
it alone would hand on to every other ion. So a pixel's line is drawn towards its neighbours' as
far as the data show them to agree, and no further.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from napari_mspix.model.arrays import Array

_MAD = 1.4826
#: A point further off than this many standard deviations is another ion, or a real jump.
_OUTLIER = 3.5
_NEIGHBOURHOOD = 5
#: No reference is taken to be more precise than this, in ppm.
_LEAST_NOISE = 0.01
#: A reference is misplaced if it stays this many ppm off the fit, and more than its own scatter.
_MISPLACED_PPM = 1.0
#: It takes this many others to outvote one.
_MAJORITY = 3


@dataclass(frozen=True, eq=False)
class DriftModel:
    """Each pixel's error in ppm, as `offsets` plus `slopes` times `along`.

    Attributes
    ----------
    extent
        The lightest and heaviest reference. Beyond them the error is held constant.
    corrected
        Whether each pixel had a reference. The others have an error of zero.
    """

    extent: Array
    offsets: Array
    slopes: Array
    corrected: Array

    def along(self, mz: Array) -> Array:
        """Return where values lie in the extent, from -1 to 1."""
        return _along(self.extent, mz)

    def errors_at(self, mz: float) -> Array:
        """Return each pixel's error at one m/z."""
        return np.asarray(self.offsets + self.slopes * self.along(np.asarray(mz)))

    @property
    def largest_ppm(self) -> float:
        return float((np.abs(self.offsets) + np.abs(self.slopes)).max())


def fit_agreeing(references: Array, errors: Array) -> tuple[DriftModel, list[list[float]]]:
    """Fit the references that agree; add the m/z and median error of each that does not."""
    voting = np.ones(len(references), bool)
    while True:
        model = _fit(references, np.where(voting[:, None, None], errors, np.float32(np.nan)))
        rest = [plane - model.errors_at(mz) for plane, mz in zip(errors, references, strict=True)]
        low, middle, high = np.nanquantile(rest, [0.16, 0.5, 0.84], axis=(1, 2))
        misplaced = np.abs(middle) > np.maximum(_MISPLACED_PPM, (high - low) / 2)
        if voting.sum() <= _MAJORITY or not (misplaced & voting).any():
            return model, np.column_stack([references, middle])[misplaced].tolist()
        voting[np.argmax(np.abs(middle) * (misplaced & voting))] = False


def _fit(references: Array, errors: Array) -> DriftModel:
    """Fit ascending references' errors, which are (references, rows, columns) with NaN."""
    corrected = np.asarray(np.isfinite(errors).any(axis=0))
    extent = references[[0, -1]]
    if len(references) == 1:
        offsets = np.nan_to_num(errors[0]).astype(np.float64)
        return DriftModel(extent, offsets, np.zeros(offsets.shape), corrected)
    along = _along(extent, references)[:, None, None]
    with warnings.catch_warnings():  # a pixel without references has no median
        warnings.simplefilter("ignore", RuntimeWarning)
        slope = _common_slope(along.ravel(), errors)
        rest = errors - (slope * along).astype(np.float32)
        weights = _weights(rest)
    rest = np.nan_to_num(rest)

    total = weights.sum(axis=0)
    middle, mean = (
        (weights * x).sum(axis=0) / np.where(total > 0, total, 1) for x in (along, rest)
    )
    leverage = (weights * (along - middle) ** 2).sum(axis=0)
    tilts = (weights * (along - middle) * rest).sum(axis=0) / np.where(
        leverage > 1e-9, leverage, np.inf
    )
    tilts = _towards_neighbours(tilts, leverage)
    offsets = _towards_neighbours(mean - tilts * middle, total)
    return DriftModel(extent, offsets * corrected, (slope + tilts) * corrected, corrected)


def _along(extent: Array, mz: Array) -> Array:
    low, high = extent
    return np.asarray((np.clip(mz, low, high) - (low + high) / 2) / ((high - low) / 2 or 1))


def _common_slope(along: Array, errors: Array) -> float:
    """Return the median slope between two references, of those that are far enough apart."""
    slopes = [
        np.nanmedian(errors[b] - errors[a]) / (along[b] - along[a])
        for a in range(len(along))
        for b in range(a + 1, len(along))[-8:]
        if along[b] - along[a] > 0.5
    ]
    return float(np.nan_to_num(np.nanmedian(slopes)))


def _weights(errors: Array) -> Array:
    """Return one over each measurement's variance, or zero for one that is missing or wild."""
    present, center = np.isfinite(errors), np.nanmedian(errors, axis=0)
    n_present = present.sum(axis=0)
    sums, weights = np.nansum(errors, axis=0), np.zeros(errors.shape, np.float32)
    for plane, own in zip(weights, errors, strict=True):
        # Against the mean of the others, which has a share of the same noise.
        others = (sums - own) / np.where(n_present > 1, n_present - 1, np.nan)
        noise = _MAD * np.nanmedian(np.abs(own - others) * np.sqrt((n_present - 1) / n_present))
        noise = max(noise, _LEAST_NOISE) if np.isfinite(noise) else 1.0
        wild = (n_present > 2) & (np.abs(own - center) > _OUTLIER * noise)
        plane[np.isfinite(own)] = noise**-2
        plane[wild] *= 1e-6  # not zero: with an even number, all may be far from their median
    return weights


def _towards_neighbours(values: Array, precision: Array) -> Array:
    """Return the best guess of each true value, from its own and those round it."""
    from scipy import ndimage  # it is slow to import

    def around(x: Array) -> Array:
        return np.asarray(
            ndimage.uniform_filter(x, _NEIGHBOURHOOD, mode="constant") * _NEIGHBOURHOOD**2 - x
        )

    precision = precision.astype(np.float64)
    support = around(precision)
    supported = support > 1e-6 * precision.max() + 1e-12
    local = np.where(
        supported, around(values * precision) / np.where(supported, support, 1), values
    )
    both = supported & (precision > 1e-9)
    if not both.any():
        return np.where(precision > 1e-9, values, local)
    own, theirs = 1 / precision[both], 1 / support[both]
    squares = (values - local)[both] ** 2
    # What the differences have beyond their noise is real. Precise pixels show it best.
    real = max(np.average(squares - own - theirs, weights=(own + theirs + np.median(own)) ** -2), 0)
    trust = (real + theirs) / (real + theirs + own)
    trust[squares > _OUTLIER**2 * (real + theirs + own)] = 1
    local[both] += trust * (values - local)[both]
    return local
