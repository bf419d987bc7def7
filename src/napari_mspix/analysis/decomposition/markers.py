"""The ions that tell classes apart. As between groups, the subject is the unit, not the pixel."""

import numpy as np

from napari_mspix.analysis.features import Features
from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.analysis.statistics.moderation import adjusted, moderated_tests
from napari_mspix.analysis.statistics.sample_means import SampleMeans
from napari_mspix.exports.figures.comparisons import SIGNIFICANT
from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.combination import is_ratio


def sample_means(features: Features, rows: Array, samples: Array) -> SampleMeans:
    """Return the figures of the unscaled rows of each sample."""
    parts = np.split(np.argsort(samples, kind="stable"), np.bincount(samples).cumsum()[:-1])
    figures = [
        (own.mean(axis=0), own.std(axis=0), (own > 0).mean(axis=0), np.full(own.shape[1], len(own)))
        for own in (rows[part] for part in parts)
    ]
    are_ratios = np.array([is_ratio(window) for window in features.windows])
    return SampleMeans(are_ratios, *np.transpose(figures, (1, 2, 0)))


def class_markers(means: SampleMeans, design: Design) -> tuple[Array, Array, Array]:
    """Test each class against the others, and return (classes, ions) of t, log₂ change and q.

    t is 0 where q is not significant.
    """
    from scipy import stats

    logs = means.logs(np.zeros(len(design.groups)))
    # No mean is surer than its own pixels make it, however steady the stronger ions are.
    errors = (means.sd / np.where(means.mean > 0, means.mean, np.inf)) ** 2 / means.n_pixels
    known = np.maximum(means.counting_variances(), errors / np.log(2) ** 2)
    changes, p = np.empty((2, design.n_groups, len(logs)))
    for number in range(design.n_groups):
        pair = Design(2, (design.groups == number).astype(int), design.subjects, design.batches)
        used = _usable(pair)
        tests = moderated_tests(logs[:, used], pair.take(used), known[:, used])
        changes[number], p[number] = tests.change[:, 0], tests.p[:, 0]
    q = adjusted(p.reshape(-1, 1)).reshape(p.shape)
    scores = np.sign(changes) * stats.norm.isf(p.clip(1e-300) / 2)
    return np.where(q < SIGNIFICANT, scores, 0), changes, q


def _usable(design: Design) -> Array:
    """Return the samples to test. A few subjects on both sides must not silence many on one."""
    first, second = (set(design.subjects[design.groups == side].tolist()) for side in (0, 1))
    if len(both := first & second) >= min(len(first - second), len(second - first)):
        return np.ones(len(design.groups), bool)
    rarer = int(len(second) < len(first))
    return np.asarray(~np.isin(design.subjects, list(both)) | (design.groups == rarer))
