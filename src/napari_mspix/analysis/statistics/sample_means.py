"""One ROI's part of a table as arrays of (ions, samples), and their logarithms."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.model.arrays import Array

#: A median over fewer ions than this says little about a section.
FEW_IONS = 10
#: Where a sample has an ion in fewer pixels than this, chance has a say in its mean.
_FEW_PIXELS = 10


@dataclass(frozen=True, eq=False)
class SampleMeans:
    """Columns of `roi_table`. What was not measured, or is not in the table, is NaN."""

    #: For each ion. A ratio is on no scale with the others.
    is_ratio: Array
    mean: Array
    sd: Array
    detected: Array
    n_pixels: Array
    #: Of amounts: the limit of detection.
    lod: Array | float = np.nan

    def floored(self) -> Array:
        """Return the means, with amounts raised to their limit; NaN if none of an ion's reach it.

        Below it they are noise about zero, whose logarithms would be far apart by chance.
        """
        is_below = self.mean < self.lod
        is_seen = (self.mean >= self.lod).any(axis=1, keepdims=True)
        return np.where(is_below, np.where(is_seen, self.lod, np.nan), self.mean)

    def detection_limit(self) -> float:
        """Return the least mean that could be seen: the weakest signal, in only one pixel.

        From means alone, it is half of the smallest.
        """
        return _limit(*(x[~self.is_ratio] for x in (self.mean, self.detected, self.n_pixels)))

    def logs(self, scales: Array) -> Array:
        """Return the log₂ of the means, less the samples' `scales`. Zero counts as the limit."""
        limits = np.full(len(self.mean), self.detection_limit())
        for ion in np.flatnonzero(self.is_ratio):
            limits[ion] = _limit(self.mean[ion], self.detected[ion], self.n_pixels[ion])
        # A mean below zero shows how far noise goes.
        limits = np.fmax(limits, -np.fmin.reduce(self.mean, axis=1))
        limits[~(self.mean > 0).any(axis=1)] = np.nan
        seen = self.seen_logs() - scales * ~self.is_ratio[:, None]
        return np.asarray(np.where(self.floored() <= 0, np.log2(limits)[:, None], seen))

    def seen_logs(self) -> Array:
        return np.asarray(np.log2(np.where((means := self.floored()) > 0, means, np.nan)))

    def counting_variances(self) -> Array:
        """Return the variance of each of the `logs` from an ion's being in only a few pixels."""
        hits = self.detected * self.n_pixels
        variances = np.nan_to_num((1 - self.detected) / (hits + 0.5)) / np.log(2) ** 2
        return np.asarray(variances * (hits < _FEW_PIXELS).any(axis=1, keepdims=True))

    def scaling_logs(self) -> Array:
        """Return the logarithms of the ions that every sample has, if those are enough."""
        logs = self.seen_logs()[~self.is_ratio]
        is_there = np.isfinite(logs)
        is_common = (is_there == is_there.any(axis=0)).all(axis=1) & is_there.any()
        return np.asarray(logs[is_common if is_common.sum() >= FEW_IONS else is_there.any(axis=1)])

    def median_scales(self, design: Design) -> Array:
        """Return each sample's median log₂ ratio to the ions' means. These average zero."""
        logs, scales = self.scaling_logs(), np.zeros(self.mean.shape[1])
        if not (there := np.asarray(np.isfinite(logs).any(axis=0))).any():
            return scales
        ratios = logs[:, there] - np.nanmean(logs, axis=1, keepdims=True)
        found, own = np.nanmedian(ratios, axis=0), design.take(there)
        if (nuisance := own.nuisance).shape[1] > 1:
            # Among the wide differences of subjects or batches, the few ions that truly change
            # would shift a median by more than the narrow error of a paired test.
            units = np.nan_to_num(ratios - found) @ own.averaging
            rest = units - units @ nuisance @ np.linalg.pinv(nuisance)
            found += (own.averaging > 0) @ np.median(rest, axis=0)
        scales[there] = found - found.mean()
        return scales

    def fill(self) -> Array:
        """Return how much of each sample its ions fill: all, if its pixels are all alike."""
        spreads = (self.sd / np.where(self.mean > 0, self.mean, np.nan))[~self.is_ratio]
        shares, there = np.full(self.mean.shape[1], np.nan), np.isfinite(spreads).any(axis=0)
        if there.any():
            shares[there] = np.nanmedian(1 / (1 + spreads[:, there] ** 2), axis=0)
        return shares


def _limit(means: Array, detected: Array, n_pixels: Array) -> float:
    if not (is_seen := means > 0).any():
        return np.nan
    if not (is_counted := is_seen & (detected > 0) & (n_pixels > 0)).any():
        return float(means[is_seen].min() / 2)
    weakest = (means[is_counted] / detected[is_counted]).min()
    return float(min(weakest / np.median(n_pixels[is_counted]), means[is_seen].min()))
