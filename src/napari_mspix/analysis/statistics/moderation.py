"""limma's moderated t and F tests, on logarithms of (ions, samples) that may have gaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.model.arrays import Array

#: As in limma, no variance counts as less than this share of the median in fitting the prior.
_LEAST_VARIANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Tests:
    """Each ion's figures for each pair of groups, as (ions, pairs); NaN where there is none.

    Attributes
    ----------
    margin
        Half of the 95% interval round `change`.
    p_any
        For each ion, of the test that any group differs.
    """

    change: Array
    margin: Array
    p: Array
    p_any: Array


def moderated_tests(logs: Array, design: Design, known: Array | None = None) -> Tests:
    """Test each pair of groups that both have two units or more.

    `known` is a variance that each value has at least, whatever its group's scatter shows.
    """
    from scipy import stats  # it is slow to import

    change, factors, least = np.full((3, len(logs), len(design.pairs)), np.nan)
    squares, df = np.zeros((2, len(logs)))
    for ions, samples, own in by_gaps(logs, design):
        (weights, to_residuals), averaging = own.solver, own.averaging
        values = logs[ions][:, samples] @ averaging
        change[ions], df[ions] = values @ weights, round(np.trace(to_residuals))
        squares[ions] = np.square(values @ to_residuals).sum(axis=1)
        has_two = own.membership.sum(axis=0)[np.array(own.pairs)].min(axis=1) >= 2
        factors[ions] = np.where(has_two, np.square(weights).sum(axis=0), np.nan)
        least[ions] = 0 if known is None else known[ions][:, samples] @ (averaging @ weights) ** 2

    margin, p, t = np.full((3, *change.shape), np.nan)
    p_any = np.full(len(logs), np.nan)
    if (tested := np.isfinite(factors).any(axis=1) & (df > 0)).any():
        df = df[tested]
        df_prior, prior = fit_prior(squares[tested] / df, df)
        pooled = (
            (df_prior * prior + squares[tested]) / (df_prior + df) if df_prior < np.inf else prior
        )
        errors = np.sqrt(factors[tested] * np.reshape(pooled, (-1, 1)))
        df_total = np.minimum(df + df_prior, df.sum())[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            t[tested], z = change[tested] / errors, np.abs(change[tested]) / np.sqrt(least[tested])
        chance = np.nan_to_num(2 * stats.norm.sf(z))
        p[tested] = np.maximum(2 * stats.t.sf(np.abs(t[tested]), df_total), chance)
        margin[tested] = np.maximum(
            stats.t.isf(0.025, df_total) * errors, stats.norm.isf(0.025) * np.sqrt(least[tested])
        )
        if design.n_groups > 2:
            by_f = _f_test(t[tested], design, df + df_prior)
            p_any[tested] = np.maximum(by_f, np.minimum(chance.min(axis=1) * len(design.pairs), 1))
    _test_unlinked(logs, design, known, found := Tests(change, margin, p, p_any))
    # Without every pair there is no F, and Bonferroni's bound serves.
    bound = np.fmin.reduce(p, axis=1) * np.isfinite(p).sum(axis=1)
    np.copyto(p_any, np.minimum(bound, 1), where=np.isnan(p_any))
    return found


def by_gaps(values: Array, design: Design) -> Iterator[tuple[Array, Array, Design]]:
    """Yield the ions that have values for the same samples, those samples, and their design."""
    is_there = np.isfinite(values)
    if is_there.all():
        patterns, kinds = is_there[:1], np.zeros(len(values), int)
    else:
        patterns, kinds = np.unique(is_there, axis=0, return_inverse=True)
    for kind, samples in enumerate(patterns):
        if samples.any():
            yield np.flatnonzero(kinds.ravel() == kind), samples, design.take(samples)


def _f_test(t: Array, design: Design, df: Array) -> Array:
    """As in limma, the pairs count as correlated just as they are where no value is missing."""
    from scipy import stats

    if np.isnan(weights := design.solver[0]).any():
        return np.full(len(t), np.nan)
    weights, rank = weights / np.linalg.norm(weights, axis=0), design.n_groups - 1
    sizes, directions = (part[..., -rank:] for part in np.linalg.eigh(weights.T @ weights))
    f = (np.square(t @ directions) / sizes).sum(axis=1) / rank
    return np.asarray(stats.f.sf(f, rank, np.minimum(df, 1e9)))


def _test_unlinked(logs: Array, design: Design, known: Array | None, found: Tests) -> None:
    """Where other groups are paired, test two that share no subject as if they were alone."""
    if design.n_groups == 2 or not design.is_paired:
        return
    for number in np.flatnonzero(np.isnan(design.solver[0][0])):
        samples, own = design.of_pair(design.pairs[number])
        alone = moderated_tests(logs[:, samples], own, None if known is None else known[:, samples])
        for name in ("change", "margin", "p"):
            getattr(found, name)[:, number] = getattr(alone, name)[:, 0]


def adjusted(p: Array) -> Array:
    """Return Benjamini and Hochberg's q for each column of p values, which may have gaps."""
    from scipy import stats

    q = np.full(p.shape, np.nan)
    for own, out in zip(p.reshape(len(p), -1).T, q.reshape(len(p), -1).T, strict=True):
        if (known := np.isfinite(own)).any():
            out[known] = stats.false_discovery_control(own[known])
    return q


def fit_prior(variances: Array, df: Array) -> tuple[float, float]:
    """Return the degrees of freedom and the variance of the prior, by Smyth's (2004) moments."""
    from scipy import optimize, special

    if len(variances) < 2:
        return 0.0, float(variances[0])
    floored = np.maximum(variances, _LEAST_VARIANCE * (np.median(variances) or 1))
    logs = np.log(floored) - special.digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) - special.polygamma(1, df / 2).mean()
    if excess < 1e-12:  # they vary no more than chance would have it
        return np.inf, float(floored.mean())
    half = np.exp(
        optimize.brentq(lambda x: special.polygamma(1, np.exp(x)) - excess, -40, 40, xtol=1e-14)
    )
    return 2 * half, float(np.exp(logs.mean() + special.digamma(half) - np.log(half)))
