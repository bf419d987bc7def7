"""A fitted standard curve, and the amounts that it gives."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mspix.analysis.amounts.scatter import POWERS, Fits, Scatter
from napari_mspix.engine.tiles import pixels_of
from napari_mspix.exports.description import some_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import WINDOW_ENDS, Ion, Shown
from napari_mspix.model.mz.line import Line, Pixel
from napari_mspix.model.mz.window import Window, ends_of, from_ends

OK, BELOW_LOD, BELOW_LOQ, ABOVE = "ok", "below LOD", "below LOQ", "above range"
_FIGURES = ("amount", "amount_se", "ci_low", "ci_high", "lod", "loq")


@dataclass(frozen=True, repr=False)
class Curve:
    """A straight standard curve, from `fit_standards`. Call it to turn signals into amounts.

    Examples
    --------
    >>> curve(image.ion_image("Zn66"))  # doctest: +SKIP
    >>> curve.quantify(roi_table(image, rois, ["Zn66"]))  # doctest: +SKIP
    >>> save_figure(image, [curve.ion], "zinc.pdf", curves=True)  # doctest: +SKIP
    """

    _line: Line
    _name: str
    #: What was summed, and how it was normalised; None if the table did not say.
    _signal: Combination | None = None
    _quantity: str | None = None

    @property
    def slope(self) -> float:
        """The signal of one unit of amount."""
        return self._line.slope

    @property
    def intercept(self) -> float:
        """The signal of no amount."""
        return self._line.intercept

    @property
    def unit(self) -> str:
        """That of the amounts and the limits."""
        return self._line.unit

    @property
    def lod(self) -> float:
        """The limit of detection, for the mean of an ROI as large as a standard."""
        return self._line.lod

    @property
    def loq(self) -> float:
        """The limit of quantification. It is never below the lowest standard."""
        return self._line.loq

    @property
    def r_squared(self) -> float:
        """The weighted R², as R's ``lm`` gives it. A high one does not show a straight line."""
        return r_squared(self._line)

    @property
    def standards(self) -> DataFrame:
        """A row for each spot.

        The columns are ``section``, ``roi``, ``amount``, ``signal``, ``back_calculated``, ``error``
        (0.1 is 10% too high) and ``left_out``. The curve's warnings are in ``attrs["notes"]``.
        """
        import pandas as pd  # it is slow to import

        table = pd.DataFrame(map(dataclasses.asdict, self._line.spots)).drop(columns="n_pixels")
        left_out, found = table.pop("is_left_out"), self(table["signal"])
        errors = found / table["amount"].where(table["amount"] > 0) - 1
        table = table.assign(back_calculated=found, error=errors, left_out=left_out)
        table.attrs = {"notes": list(self._line.notes)}
        return table

    @property
    def ion(self) -> Ion:
        """The ion in the curve's unit, for any function that takes an ion.

        It is never normalised, and is NaN where it was not measured. An image whose pixels or bins
        differ from the standards' is refused, unless the signal is a ratio.
        """
        if self._signal is None:
            raise MassImageError(
                f"{self._name}: its table does not say what was summed; fit a table from "
                "roi_table, or use curve(values)."
            )
        if self._quantity not in (None, "intensity"):
            raise MassImageError(
                f"{self._name}: its curve is of {self._quantity}. Fit the plain ion, or a ratio "
                'such as "drug / standard"; or use curve(values), with values normalised alike.'
            )
        window = dataclasses.replace(self._signal, text=self._name, line=self._line)
        return Ion(self._name, math.nan, window)

    def __call__(self, values: Any) -> Any:
        """Return the amounts of some signals, lazily for a lazy array. None is clipped."""
        try:
            values = values if hasattr(values, "dtype") else np.asarray(values, float)
        except (TypeError, ValueError):
            raise ArgumentError(f"values must be numbers, not {values!r:.40}.") from None
        return (values - np.float64(self.intercept)) / self.slope

    def quantify(self, table: DataFrame) -> DataFrame:
        """Return a `roi_table` of the curve's ion, with the amount in each row.

        It gets ``amount``, ``amount_se`` and ``status``: ``"ok"``, ``"below LOD"``, ``"below LOQ"``
        or ``"above range"``. Then come the ``unit``, the 95% interval from ``ci_low`` to
        ``ci_high``, and the curve's ``lod`` and ``loq``. An ROI smaller than the standards has
        the noise of its fewer pixels added. The curve's warnings are given again, and kept.
        """
        name, signal, quantity = signal_of(table, ["mean"])
        if signal and self._signal and signal != self._signal:
            if name != self._name:
                raise MassImageError(
                    f"The curve is of {self._name} ({self._signal}), but the table is of {name} "
                    f"({signal}); read both with the same ion."
                )
            warn(name, f"the standards were summed over {self._signal}, but this over {signal}.")
        if quantity and self._quantity and quantity != self._quantity:
            raise MassImageError(
                f"The curve is of {self._quantity}, but the table is of {quantity}; normalise "
                "both alike."
            )
        for pixel, section in pixels_in(table).items():
            self._line.require(pixel, section)
        spread = table.assign(sd=numbers(table, "sd") / self.slope)
        found = table.assign(**amount_columns(spread, self(table["mean"]), [self._line]))
        notes = dict.fromkeys([*table.attrs.get("notes", ()), *self._line.notes])
        found.attrs = table.attrs | {"notes": list(notes)}
        for note in self._line.notes:
            warn("The amounts", note)
        return found

    def __repr__(self) -> str:
        return (
            f"<Curve of {self._name}: {self.intercept:.6g} + {self.slope:.6g} × {self.unit}; "
            f"R² {self.r_squared:.4f}, LOD {self.lod:.3g}, LOQ {self.loq:.3g}>"
        )


def fitted_points(points: Array, power: int) -> tuple[Array, Array, Array]:
    """Return the amounts, signals and weights that a line is fitted to. Weights omit blanks."""
    x, y = points[(points[:, 0] > 0) | (power == 0)].T
    return x, y, x**-power


def r_squared(line: Line) -> float:
    points = np.array([(spot.amount, spot.signal) for spot in line.used])
    fit = Fits.of(*fitted_points(points, POWERS[line.weights]))
    return float((1 - fit.squares / (fit.squares + fit.slope**2 * fit.spread))[0])


def amount_columns(table: DataFrame, amounts: Any, lines: Sequence[Line | None]) -> dict[str, Any]:
    """Return the columns of `Curve.quantify`. Rows go round `lines`, and ``sd`` is an amount."""
    from scipy.special import ndtri

    figures = np.full((len(_FIGURES), len(table)), np.nan)
    status, units = np.full((2, len(table)), "", object)
    columns = np.array(
        [np.asarray(amounts, float), numbers(table, "sd"), numbers(table, "n_pixels")]
    )
    for place, line in enumerate(lines):
        if line is None:
            continue
        x, sd, n = columns[:, rows := slice(place, None, len(lines))]
        known, signals, sizes = np.array([(s.amount, s.signal, s.n_pixels) for s in line.used]).T
        scatter = Scatter(known, (signals - line.intercept) / line.slope, line.weights is not None)
        # The standards' scatter holds the noise of as many pixels as they have.
        fewer = 1 / np.maximum(n, 1) - 1 / size if (size := np.median(sizes)) else 0 * n
        noise = np.where(fewer > 0, sd * np.sqrt(np.abs(fewer)), 0)
        error = np.hypot(scatter.error(x), noise)
        lod = np.fmax(line.lod, 2 * ndtri(1 - line.alpha) * noise)
        loq = np.fmax(line.loq, 3 * ndtri(1 - line.alpha / 2) * noise)
        margin = scatter.t(0.025) * error
        figures[:, rows] = np.broadcast_arrays(x, error, x - margin, x + margin, line.lod, line.loq)
        loq[np.isnan(noise)] = np.inf
        status[rows], units[rows] = (
            statuses(x, line, lod, loq),
            line.unit,
        )
    found = dict(zip(_FIGURES, figures, strict=True))
    return {name: found[name] for name in _FIGURES[:2]} | {"status": status, "unit": units} | found


def statuses(amounts: Array, line: Line, lod: Any = None, loq: Any = None) -> Array:
    """Return each amount's status, by the line's own limits unless it has others."""
    lod, loq = (line.lod, line.loq) if lod is None else (lod, loq)
    cases = [np.isnan(amounts), amounts > line.highest, amounts < lod, amounts < loq]
    return np.asarray(
        np.array(["", ABOVE, BELOW_LOD, BELOW_LOQ, OK], object)[np.select(cases, range(4), 4)]
    )


def numbers(table: DataFrame, column: str) -> Array:
    """Return a column, or NaN if a table that was made by hand has none."""
    try:
        found = table[column].to_numpy(float) if column in table else np.full(len(table), np.nan)
    except (TypeError, ValueError):
        raise ArgumentError(f"The table's column {column!r} must hold numbers.") from None
    return np.asarray(found)


def signal_attrs(info: ImageInfo, shown: Sequence[Shown]) -> dict[str, Any]:
    """Return what a curve must know of a table beyond its columns, as JSON could hold it."""
    pairs = zip(info.sections, pixels_of(info), strict=True)
    found = {
        "bins": {section.name: side for section, (_, side) in pairs if side > 1},
        "parts": {
            str(own): [
                [ends_of(part) if isinstance(part, Window) else part for part in side]
                for side in (own.terms, own.divisors)
            ]
            for own in shown
            if isinstance(own, Combination) and not own.line
        },
    }
    return {key: value for key, value in found.items() if value}


def signal_of(table: DataFrame, needed: list[str]) -> tuple[str, Combination | None, str | None]:
    """Return the name of a table's only ion and, if it says so, its windows and its quantity."""
    import pandas as pd  # it is slow to import

    if not isinstance(table, pd.DataFrame) or set(needed) - set(table.columns) or table.empty:
        raise ArgumentError(
            f"table must be a data frame as roi_table returns it, with rows and the columns "
            f"{', '.join(needed)}."
        )
    ions = table[[key for key in ("name", "window") if key in table]].astype(str).drop_duplicates()
    if len(ions) > 1 and len(ions.columns):
        raise MassImageError(
            f"A curve is of one ion, but the table has {some_of(ions.iloc[:, 0].tolist())}; choose "
            f'one, as with table[table["{ions.columns[0]}"] == {ions.iloc[0, 0]!r}].'
        )
    first, quantity, signal = table.iloc[0], table.attrs.get("quantity"), None
    name, text = str(first.get("name", "the ion")), str(first.get("window", ""))
    if "amount" in table and first["amount"] == first["mean"] and " in " in text:
        raise MassImageError(f"{name} is in amounts already; read the table with the plain ion.")
    if sides := table.attrs.get("parts", {}).get(text):
        terms, divisors = (
            tuple(p if isinstance(p, str) else from_ends(p) for p in s) for s in sides
        )
        signal, quantity = Combination(terms, divisors), "intensity" if divisors else quantity
    elif np.isfinite(ends := [numbers(table, end)[0] for end in ("low", "high")]).all():
        ends += [numbers(table, end)[0] for end in WINDOW_ENDS[2:] if end in table]
        signal = Combination((from_ends([end for end in ends if end == end]),))
    elif text and np.isfinite(numbers(table, "mz")[0]):
        signal = Combination((text,))
    return name, signal, quantity


def pixels_in(table: DataFrame) -> dict[Pixel, str]:
    """Return each kind of pixel that a table's rows have, with a section that has it."""
    sizes, bins = numbers(table, "n_pixels"), table.attrs.get("bins", {})
    areas = np.nan_to_num(numbers(table, "area_um2") / np.where(sizes > 0, sizes, np.nan))
    rows = zip(table.get("section", ["The table"] * len(table)), areas, sizes, strict=True)
    return {
        (float(f"{area:.6g}") or None, bins.get(name, 1)): str(name)
        for name, area, size in rows
        if size > 0
    }
