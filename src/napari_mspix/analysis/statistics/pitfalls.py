"""Signs, in a table's own figures, that a test of it would mislead. Each gives a sentence."""

from collections.abc import Iterator, Sequence

import numpy as np

from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.analysis.statistics.moderation import Tests, adjusted, moderated_tests
from napari_mspix.analysis.statistics.sample_means import FEW_IONS, SampleMeans
from napari_mspix.exports.figures.comparisons import SIGNIFICANT
from napari_mspix.model.arrays import Array

#: Words of three of the sentences, by which the window knows what to offer.
TOGETHER, UNEVEN, ALIKE = "most ions move together", "the ions fill", "look alike"
#: The least ratio of two groups' `fill`, and the least correlation of two sections, that count.
_UNEVEN_FILL, _LEAST_CORRELATION = 1.2, 0.3
_LEAST_CORRELATED_IONS, _FEWEST_SETS = 20, 3


def moving_together(
    means: SampleMeans, design: Design, tests: Tests, names: Sequence[object]
) -> Iterator[str]:
    """Speak if the findings of unscaled tests are those of a shift that all ions share."""
    is_tested = np.isfinite(tests.p) & ~means.is_ratio[:, None]
    if is_tested.sum(axis=0).max() < FEW_IONS or not (tests.p < SIGNIFICANT).any():
        return
    scaled = moderated_tests(means.logs(means.median_scales(design)), design)
    is_found, q = adjusted(tests.p) < SIGNIFICANT, adjusted(scaled.p)
    # A true change near the threshold may be lost by chance, but stays near it.
    is_lost, is_gone = (is_found & ~(q < least) for least in (SIGNIFICANT, 4 * SIGNIFICANT))
    for number, (first, second) in enumerate(design.pairs):
        if (count := int((own := is_tested[:, number]).sum())) < FEW_IONS:
            continue
        shift = np.median(changes := tests.change[own, number])
        along = changes * shift > 0
        is_most = (along & (tests.p[own, number] < SIGNIFICANT)).sum() > count / 2
        n_lost, n_gone = ((along & which[own, number]).sum() for which in (is_lost, is_gone))
        if is_most or (along.mean() > 2 / 3 and (n_gone or n_lost >= max(3, count / 20))):
            way = "higher" if shift > 0 else "lower"
            yield (
                f"{TOGETHER}: {along.sum():,} of {count:,} are {way} in {names[second]} "
                f"than in {names[first]}, typically {2 ** abs(shift):.2f}-fold. "
                "Sensitivity, bare slide, or a strong ion in the TIC would do that; scale by the "
                'median (scale="median").'
            )
            return


def uneven_fill(
    means: SampleMeans, design: Design, tests: Tests, names: Sequence[object]
) -> Iterator[str]:
    """Speak if there are findings, and one group's ROIs seem to hold more bare slide."""
    if not (tests.p < SIGNIFICANT).any() or not np.isfinite(fill := means.fill()).any():
        return
    own = moderated_tests(np.log2(fill)[None], design)
    is_uneven = (np.abs(own.change[0]) > np.log2(_UNEVEN_FILL)) & (own.p[0] < SIGNIFICANT)
    for number in np.flatnonzero(is_uneven)[:1]:
        first, second = (
            f"{np.nanmean(fill[design.groups == group]):.0%} in {names[group]}"
            for group in design.pairs[number]
        )
        yield (
            f"{UNEVEN} about {first} and {second} of what was averaged. If the rest is bare "
            "slide, that alone makes them differ; find the tissue first (find_tissue)."
        )


def look_alikes(means: SampleMeans, design: Design, sections: Sequence[str]) -> Iterator[str]:
    """Speak if the sections fall into sets that share their deviations from their groups."""
    from scipy.sparse.csgraph import connected_components

    logs = means.scaling_logs()
    there = np.flatnonzero(is_there := np.asarray(np.isfinite(logs).any(axis=0)))
    logs = logs[:, there][np.isfinite(logs[:, there]).all(axis=1)]
    if len(logs) < _LEAST_CORRELATED_IONS or len(there) < 2 * _FEWEST_SETS:
        return
    own = design.take(is_there)
    to_residuals = Design(own.n_groups, own.groups, np.arange(len(there)), own.batches).solver[1]
    residuals = logs @ to_residuals
    residuals -= np.median(residuals, axis=0)
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-9
    found, expected = map(_as_correlations, (residuals.T @ residuals, to_residuals))
    least = max(_LEAST_CORRELATION, 3 / np.sqrt(len(logs)))
    is_alike = (found - expected > least * (1 - expected)) & (found > 0)
    np.fill_diagonal(is_alike, True)
    count, numbers = connected_components(is_alike)
    sets = [np.flatnonzero(numbers == number) for number in range(count)]
    sets = [some for some in sets if len(some) > 1 and is_alike[some][:, some].mean() > 0.75]
    if len(sets) >= _FEWEST_SETS and sum(map(len, sets)) >= 2 / 3 * len(there):
        first, second = (sections[there[member]] for member in sets[0][:2])
        yield (
            f"the sections fall into {len(sets)} sets that {ALIKE}, such as {first} and {second}. "
            "If those share an animal, a patient or a batch, p is wrong; say so (subjects, "
            "batches)."
        )


def _as_correlations(covariances: Array) -> Array:
    spreads = np.sqrt(np.maximum(np.diag(covariances), 1e-12))
    return np.asarray(covariances / np.outer(spreads, spreads))
