"""A standard curve from the ROI table, and what there is to say against it."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from napari_mspix.analysis.amounts import units
from napari_mspix.analysis.amounts.curves import Curve, fitted_points, numbers, pixels_in, signal_of
from napari_mspix.analysis.amounts.scatter import POWERS, Fits, Scatter
from napari_mspix.exports.description import counted, some_of
from napari_mspix.model.arguments import Length, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.mz.line import Line, Spot, Weights, are_alike, describe_pixel
from napari_mspix.model.rules import Must

MAX_STANDARDS = 1000
FEWEST_LEVELS, MOST_ERROR = 5, 0.2
Amount = Annotated[float, Must("a number, 0 or more", lambda x: 0 <= x < math.inf)]


@checked
def fit_standards(
    table: DataFrame,
    amounts: Mapping[Any, Amount],
    weights: Weights = "1/x",
    unit: str = "µg/g",
    alpha: Annotated[float, Must("above 0 and below 0.5", lambda x: 0 < x < 0.5)] = 0.01,
    *,
    per_spot: str | None = None,
    thickness_um: Length | None = None,
    density: Length | None = None,
    leave_out: Sequence[Any] = (),
) -> Curve:
    """Fit a straight line to the standards in a `roi_table` of one ion, or of one ratio.

    Each ROI in each section is one point, however many pixels it has. There is a warning if the
    curve bends, has fewer than five levels, or gives a standard back more than 20% out.

    Parameters
    ----------
    amounts
        Each standard's amount, by its ROI's name or by ``(section, roi)``. Replicates have the same
        amount. A blank has 0.
    weights
        ``"1/x"``, ``"1/x^2"`` or None. A weighted line leaves out the blanks, which still count
        towards the errors and the limits. With None, those are DIN 32645's.
    unit
        That of the results, and without `per_spot` that of the `amounts`.
    alpha
        The chance of a false detection, and of a miss at the limit of detection.
    per_spot
        The unit, such as ``"ng"`` or ``"pmol"``, of amounts that are for a whole spot. Each is
        divided by its ROI's area, so the ROI must cover the spot. `unit` may then be per pixel,
        µm², mm², cm², mg, g or kg.
    thickness_um, density
        The section's, in µm and g/cm³, to get from a whole spot to a unit per gram.
    leave_out
        Standards that are not fitted. They stay in `Curve.standards`, marked.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"roi": list("abcde"), "mean": [12, 22, 52, 102, 202]})
    >>> curve = fit_standards(table, {"a": 1, "b": 2, "c": 5, "d": 10, "e": 20})
    >>> round(curve.slope, 6), curve([32, 0]).round(6).tolist()
    (10.0, [3.0, -0.2])
    """
    if not isinstance(weights, str | None) or weights not in POWERS:
        raise ArgumentError(f'weights must be "1/x", "1/x^2" or None, not {weights!r:.40}.')
    name, signal, quantity = signal_of(table, ["roi", "mean"])
    rows, given, is_left_out = _rows(table, amounts, leave_out)
    x, y, sizes = given, numbers(rows, "mean"), numbers(rows, "n_pixels")
    if per_spot is not None:
        areas = numbers(rows, "area_um2")
        x = given * units.spot_factors(per_spot, unit, sizes, areas, thickness_um, density)
    elif units.is_whole_amount(unit):
        raise MassImageError(
            f"{unit} is an amount for a whole spot, which says nothing of a pixel; give "
            f'per_spot="{unit}", and a unit such as "{unit}/mm²".'
        )
    elif thickness_um or density:
        raise MassImageError("A thickness and a density are for whole spots; give per_spot too.")

    is_own = not (signal and signal.divisors) or units.plain_unit(unit).endswith("/pixel")
    pixel, *others = pixels_in(rows[~is_left_out]) or [None] if is_own else [None]
    for other in (other for other in others if pixel and other and not are_alike(pixel, other)):
        raise MassImageError(
            f"Some standards have {describe_pixel(pixel or other)} and some "
            f"{describe_pixel(other)}; use one kind, or fit the ratio to an internal standard."
        )
    known, signals = x[~is_left_out], y[~is_left_out]
    points = fitted_points(np.column_stack([known, signals]), POWERS[weights])
    levels = set(given[~is_left_out].tolist())
    if len(points[0]) < 3 or len(levels - ({0} if weights else set())) < 2:
        blanks = "; a weighted line leaves out the blanks" * bool(weights and 0 in levels)
        raise MassImageError(f"A curve takes three standards or more, at two levels{blanks}.")
    fit = Fits.of(*points)
    slope, intercept = float(fit.slope[0]), float(fit.at(0)[0])
    if not slope * known.max() > 1e-9 * np.abs(signals).max():
        raise MassImageError(
            f"The signal of {name} does not rise with the amount; check the ion, and which ROI "
            "has which amount."
        )
    scatter = Scatter(known, (signals - intercept) / slope, weights is not None)
    names = (map(str, rows.get(key, [""] * len(rows))) for key in ("section", "roi"))
    columns = (own.tolist() for own in (x, y, np.nan_to_num(sizes), is_left_out))
    spots = tuple(Spot(*own) for own in zip(*names, *columns, strict=True))
    line = Line(slope, intercept, unit, *scatter.limits(alpha), spots, weights, alpha, pixel)
    notes = tuple(_doubts(name, line, scatter, len(levels - {0})))
    for note in notes:
        warn("The standards", note)
    return Curve(replace(line, notes=notes), name, signal, quantity)


def _rows(
    table: DataFrame, amounts: Mapping[Any, float], leave_out: Sequence[Any]
) -> tuple[DataFrame, Array, Array]:
    """Return the standards' rows in the order of `amounts`, those, and which are left out."""
    places: dict[Any, list[int]] = {}
    keys = zip(table.get("section", [""] * len(table)), table["roi"], strict=True)
    for row, (key, size) in enumerate(zip(keys, numbers(table, "n_pixels"), strict=True)):
        for own in (key, key[1]):
            places.setdefault(own, []).extend([row] * bool(size != 0))
    for key in (*amounts, *leave_out):
        if not isinstance(key, Hashable) or key not in places:
            listed = some_of(table["roi"].unique().tolist(), repr)
            raise MassImageError(f"The table has no ROI {key!r}; it has {listed}.")
        if not places[key] and key not in leave_out:
            raise MassImageError(f"The standard {key!r} has no measured pixel.")
    left_out, means = {row for key in leave_out for row in places[key]}, numbers(table, "mean")
    # An amount for one section's ROI goes before one for the ROI in all.
    ordered = sorted(amounts, key=lambda key: isinstance(key, tuple))
    given = {row: amounts[key] for key in ordered for row in places[key]}
    if len(given) > MAX_STANDARDS:
        raise MassImageError(f"A curve takes up to {MAX_STANDARDS:,} spots, not {len(given):,}.")
    if strangers := [key for key in leave_out if places[key] and not given.keys() & places[key]]:
        raise MassImageError(f"{strangers[0]!r} is to be left out, but has no amount.")
    for row in (row for row in given if not np.isfinite(means[row]) and row not in left_out):
        raise MassImageError(
            f"The standard {table['roi'].iloc[row]!r} has no signal: the ion was not measured "
            "there, or the internal standard is missing. Leave it out."
        )
    rows = [row for row in given if np.isfinite(means[row])]
    return table.iloc[rows], np.array([given[r] for r in rows], float), np.isin(rows, [*left_out])


def _doubts(name: str, line: Line, scatter: Scatter, n_levels: int) -> Iterator[str]:
    if bend := scatter.bend():
        how, end = ("flattens, as in saturation", "highest") if bend < 0 else ("steepens", "lowest")
        yield (
            f"the curve of {name} bends: it {how}, so its amounts are wrong. Leave out the {end} "
            "standards until it is straight, or spot a narrower range."
        )
    errors = scatter.found / np.where(scatter.known > 0, scatter.known, np.nan) - 1
    worst = [n for n in np.argsort(-np.abs(errors)) if abs(errors[n]) > MOST_ERROR]
    if worst:
        used, other = line.used, {None: "1/x", "1/x": "1/x^2"}.get(line.weights)
        listed = some_of(worst, lambda n: f"{used[n].roi} {errors[n]:+,.0%}")
        yield (
            f"the curve of {name} gives {counted(len(worst), 'standard')} back more than "
            f"{MOST_ERROR:.0%} out ({listed}), and other amounts may be as wrong. Check the ROIs "
            f"and amounts, leave out a failed spot{f', or weight by {other}' * bool(other)}."
        )
    if n_levels < FEWEST_LEVELS:
        yield (
            f"the curve of {name} has only {counted(n_levels, 'level')}, too few to show that it "
            f"is straight; measure {FEWEST_LEVELS} or more."
        )
