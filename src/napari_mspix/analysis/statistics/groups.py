"""Which ions differ between two groups of sections. The section is the unit, never the pixel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError, warn

_KEYS = ["roi", "name", "mz"]
#: As in limma, no variance counts as less than this share of the median in fitting the prior.
_LEAST_VARIANCE = 1e-5


@checked
def compare_groups(table: DataFrame, groups: Mapping[str, Any]) -> DataFrame:
    """Return a row for each ROI name and ion of a `roi_table`, with a moderated t-test.

    The columns are ``roi``, ``name``, ``mz``, ``log2_fold_change`` (the second group over the
    first), ``p`` and ``q``. The test is limma's, on the log₂ of each section's mean. Its prior and
    the Benjamini-Hochberg ``q`` go by the ions of one ROI. The table's ``window``, ``low`` and
    ``high`` follow, and are empty for an ion whose sections differ in them.

    A mean of zero or less counts as half of that ion's smallest mean above zero, but an ion that
    a whole group lacks has an infinite fold change. An ion that no section has is not tested, and
    a section in which the ROI has no pixel is left out. With fewer than two sections in a group
    there is no p. Each of these gives a warning, and a line in ``attrs["notes"]``.

    Parameters
    ----------
    groups
        Each section's group. There must be two, and the first is the reference. Sections
        that are not named, or whose group is None, are left out.

    Examples
    --------
    >>> compare_groups(table, {"a": "wt", "b": "wt", "c": "ko", "d": "ko"})  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    if not isinstance(table, pd.DataFrame) or {"section", "mean", *_KEYS} - set(table.columns):
        raise ArgumentError(
            "table must be a data frame as roi_table returns it, with the columns "
            f"{', '.join(('section', 'mean', *_KEYS))}."
        )
    given = {name: group for name, group in groups.items() if group not in (None, "")}
    if len(names := list(dict.fromkeys(given.values()))) != 2:
        listed = f" ({', '.join(map(str, names))})" * bool(names)
        raise MassImageError(f"A comparison takes two groups, not {len(names)}{listed}.")
    if unknown := [name for name in given if name not in set(table["section"].unique())]:
        raise MassImageError(f"The table has no section {unknown[0]!r}.")

    rows = table[table["section"].isin(list(given))]
    # Two windows may have the same name and m/z.
    repeat = rows.groupby(["section", *_KEYS], dropna=False, sort=False).cumcount()
    ions = rows.groupby([*_KEYS, repeat], dropna=False, sort=False).ngroup().to_numpy()
    firsts = rows.iloc[np.unique(ions, return_index=True)[1]].reset_index(drop=True)
    result, used = firsts[_KEYS], [name for name in ("window", "low", "high") if name in rows]
    means = np.full((len(result), len(given)), np.nan)
    means[ions, pd.Index(list(given)).get_indexer(rows["section"])] = rows["mean"].to_numpy(float)
    is_second = np.array([group == names[1] for group in given.values()])

    logs, notes = _logarithms(means)
    figures = np.full((3, len(result)), np.nan)
    few, partial = [], []
    for roi, places in result.groupby("roi", dropna=False, sort=False).indices.items():
        figures[:, places] = _test(logs[places][:, ~is_second], logs[places][:, is_second])
        has_pixels = np.isfinite(means[places]).any(axis=0)
        if min(has_pixels[is_second].sum(), has_pixels[~is_second].sum()) < 2:
            few.append(str(roi))
        elif not has_pixels.all():
            partial.append(str(roi))
    for side, sign in ((False, 1), (True, -1)):
        lacks = ~(means[:, is_second == side] > 0).any(axis=1) & np.isfinite(figures[0])
        figures[0, lacks] = sign * np.inf
        if lacking := list(dict.fromkeys(result["name"][lacks].astype(str))):
            notes.append(
                f"no section of {names[side]} has {_listed(lacking)}, so the fold change is "
                "infinite and p is only a guide."
            )
    if few:
        notes.insert(
            0,
            f"a group has fewer than two sections with {_listed(few)}, so there is no p: one "
            "section cannot show how sections vary, and its pixels are no replicates.",
        )
    if partial:
        notes.append(f"sections without a pixel in {_listed(partial)} were left out there.")
    result = result.assign(log2_fold_change=figures[0], p=figures[1], q=figures[2])
    if used:  # tables of separate files may have been joined
        agree = (rows[used].groupby(ions).nunique(dropna=False) == 1).all(axis=1)
        result[used] = firsts[used].where(agree)
    result.attrs = {**table.attrs, "groups": tuple(map(str, names)), "notes": notes}
    for note in notes:
        warn(f"{names[1]} against {names[0]}", note)
    return result


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:3])) + f" and {len(names) - 3} more" * (len(names) > 3)


def _logarithms(means: Array) -> tuple[Array, list[str]]:
    """Return the log₂ of (ions, sections), and what to say of zeros."""
    least = np.where(means > 0, means, np.inf).min(axis=1, keepdims=True, initial=np.inf)
    is_seen, is_zero = np.isfinite(least), means <= 0
    logs = np.log2(np.where(is_zero, np.where(is_seen, least / 2, np.nan), means))
    notes = []
    if count := int((is_zero & is_seen).sum()):
        notes.append(f"means of zero ({count:,}) count as half of their ion's smallest other mean.")
    if count := int((is_zero & ~is_seen).any(axis=1).sum()):
        notes.append(f"ions that no section has ({count:,}) were not tested.")
    return logs, notes


def _test(first: Array, second: Array) -> Array:
    """Return each ion's difference, p and q, from two groups of (ions, sections) with gaps."""
    from scipy import stats  # it is slow to import

    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = [np.isfinite(group).sum(axis=1) for group in (first, second)]
        centers = [np.nansum(g, axis=1) / n for g, n in zip((first, second), sizes, strict=True)]
        spreads = (g - c[:, None] for g, c in zip((first, second), centers, strict=True))
        squares = sum(np.nansum(spread**2, axis=1) for spread in spreads)
        found = np.array([centers[1] - centers[0], *np.full((2, len(first)), np.nan)])
        if not (tested := np.minimum(*sizes) >= 2).any():
            return found
        df = (sizes[0] + sizes[1] - 2)[tested]
        variances = np.asarray(squares)[tested] / df
        df_prior, prior = fit_prior(variances, df)
        pooled = (
            prior if np.isinf(df_prior) else (df_prior * prior + df * variances) / (df_prior + df)
        )
        t = found[0, tested] / np.sqrt(pooled * (1 / sizes[0] + 1 / sizes[1])[tested])
    found[1, tested] = 2 * stats.t.sf(np.abs(t), np.minimum(df + df_prior, df.sum()))
    if (known := np.isfinite(found[1])).any():
        found[2, known] = stats.false_discovery_control(found[1, known])
    return found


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
