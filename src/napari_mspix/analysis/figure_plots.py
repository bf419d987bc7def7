"""From the tables of a comparison to the plots of a figure."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_mspix.analysis.statistics.groups import tested_means
from napari_mspix.exports.description import some_of
from napari_mspix.exports.figures.comparisons import SIGNIFICANT, Dots, Volcano, group_color
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, warn
from napari_mspix.model.mz.ion import Ion

#: Five groups have so many pairs.
MAX_VOLCANOES = 10
_OTHER_LABELS = 8
_COLUMNS = {"roi", "name", "log2_fold_change", "p", "q"}


def plots_of(
    ions: Sequence[Ion | None],
    table: DataFrame | None,
    tests: DataFrame | None,
    kinds: Sequence[str],
) -> list[Dots | Volcano]:
    """Return the plots that `save_figure` was asked for. None is the TIC."""
    if unknown := [kind for kind in kinds if str(kind) not in ("dots", "volcano")]:
        raise ArgumentError(f'plots must be a list of "dots" and "volcano", not {unknown[0]!r}.')
    if not kinds or (table is None and tests is None):
        return []
    import pandas as pd  # it is slow to import

    if not isinstance(tests, pd.DataFrame) or _COLUMNS - set(tests) or "samples" not in tests.attrs:
        raise ArgumentError(
            "The plots need tests, as compare_groups returns them for the table. Tests that were "
            "read from a file no longer know their groups."
        )
    if tests.empty:
        raise ArgumentError("tests has no rows; check how it was filtered.")
    if len(rois := tests["roi"].unique()) > 1:
        raise ArgumentError(
            f"tests holds several ROIs ({some_of(rois, repr)}), but a figure plots one; "
            f'choose it with tests[tests["roi"] == {rois[0]!r}].'
        )
    if table is None and "volcano" not in kinds:
        raise ArgumentError("The dot plots need table, the roi_table that the tests came from.")
    plots: list[Dots | Volcano] = []
    for kind in dict.fromkeys(kinds):
        if kind == "volcano":
            plots += _volcanoes(ions, tests, str(rois[0]))
        elif table is not None:
            plots += _dots(ions, table, tests, str(rois[0]))
    return plots


def _dots(
    ions: Sequence[Ion | None], table: DataFrame, tests: DataFrame, roi: str
) -> Iterator[Dots]:
    rows, lacking = tested_means(table, tests, roi), []
    if rows.empty:
        raise ArgumentError(
            f"table has no section that was tested in {roi!r}; give the tests' own."
        )
    for ion in ions:
        own = rows[_rows_of(ion, rows)].drop_duplicates(["section", "roi"]).dropna(subset="mean")
        if ion is None or own.empty:
            lacking.append(ion.name if ion else "the total ion current")
            continue
        means: dict[str, dict[str, list[float]]] = {name: {} for name in tests.attrs["groups"]}
        for group, subject, mean in zip(own["group"], own["subject"], own["mean"], strict=True):
            means[group].setdefault(subject, []).append(mean)
        keys = [key for key in ("name", "window") if key in own and key in tests]
        found = tests[(tests[keys] == own[keys].iloc[0]).all(axis=1)]
        q = {pair: q for pair, q in zip(_pairs(found), found["q"], strict=True) if q == q}
        q_any = float(found["q_any"].min()) if "q_any" in found else math.nan
        first = own.iloc[0]
        quantity = table.attrs.get("quantity", "mean") + ", scaled" * bool(tests.attrs["scale"])
        if math.isnan(first["mz"]) and " / " in str(first.get("window", first["name"])):
            quantity = "ratio"  # which no scaling touches
        yield Dots(ion.name, roi, quantity, means, tests.attrs["paired"], q, q_any)
    if lacking:
        cause = "the table has no such ion, so the figure has no dot plot of it"
        warn(some_of(lacking), f"{cause}; choose one that was tested.")


def _volcanoes(ions: Sequence[Ion | None], tests: DataFrame, roi: str) -> Iterator[Volcano]:
    pairs, names = _pairs(tests), tests.attrs["groups"]
    if len(set(pairs)) > MAX_VOLCANOES:
        raise ArgumentError(
            f"tests holds {len(set(pairs))} pairs of groups, but a figure has up to "
            f'{MAX_VOLCANOES} volcano plots; choose some, as with tests[tests["first"] == '
            f'{names[0]!r}], or give plots=["dots"].'
        )
    tested = (tests["p"].notna() & tests["log2_fold_change"].notna()).to_numpy()
    if not tested.any():
        raise ArgumentError('tests has no p, so there is no volcano plot; give plots=["dots"].')
    for first, second in dict.fromkeys(pairs):
        rows = tests[tested & [pair == (first, second) for pair in pairs]]
        if rows.empty:
            warn(
                f"{names[second]} against {names[first]}", "there is no p, and so no volcano plot."
            )
            continue
        changes, p, q = (rows[key].to_numpy(float) for key in ("log2_fold_change", "p", "q"))
        labels, own = list(map(str, rows["name"])), set()
        for ion in ions:
            if ion and (found := _rows_of(ion, rows)).any():
                own.add(place := int(found.argmax()))
                labels[place] = ion.name if ion.is_named else labels[place]
        ranked = np.argsort(p, kind="stable").tolist()
        others = [n for n in ranked if n not in own and q[n] < SIGNIFICANT][:_OTHER_LABELS]
        groups, colors = (names[first], names[second]), (group_color(first), group_color(second))
        chosen = [n for n in ranked if n in own], others
        yield Volcano(roi, groups, colors, labels, changes, p, q, _threshold(p, q), *chosen)


def _threshold(p: Array, q: Array) -> float:
    """Return Benjamini and Hochberg's critical p, below which all are significant and no others."""
    passed = q < SIGNIFICANT
    if passed.any() and p[last := np.argmax(np.where(passed, p, -1))] > 0:
        # Its p over its q is its rank over the number of tests, even if rows have been dropped.
        return float(SIGNIFICANT * p[last] / q[last])
    return float(min(SIGNIFICANT * max(passed.sum(), 1) / len(p), p[~passed].min(initial=1)))


def _pairs(tests: DataFrame) -> list[tuple[int, int]]:
    """Return the places of each row's two groups."""
    if "first" not in tests:
        return [(0, 1)] * len(tests)
    place, pairs = tests.attrs["groups"].index, zip(tests["first"], tests["second"], strict=True)
    return [(place(str(first)), place(str(second))) for first, second in pairs]


def _rows_of(ion: Ion | None, rows: DataFrame) -> Array:
    """Return which rows are of the one ion that matches best: by window, and then by name."""
    if ion is None or rows.empty:
        return np.zeros(len(rows), bool)
    names, windows = (
        rows.get(key, rows["name"]).astype(str).to_numpy() for key in ("name", "window")
    )
    scores = 2 * (windows == str(ion.window)) + (names == ion.name)
    best = scores.argmax()
    return np.asarray((scores > 0) & (names == names[best]) & (windows == windows[best]))
