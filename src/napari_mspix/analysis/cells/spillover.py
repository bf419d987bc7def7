"""The share of each metal's signal that reaches other channels, and taking it out again."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from napari_mspix.engine.threads import parallel
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.formats.shared.tables import Row, Table, is_number, open_table
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError, MassImageError, naming
from napari_mspix.model.geometry.affine import Rows
from napari_mspix.model.limits import check_limit
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.progress import Progress

CITATION = (
    "Chevrier S, Crowell HL, Zanotelli VRT, et al. (2018). Compensation of signal spillover in "
    "suspension and imaging mass cytometry. Cell Systems 6, 612–620."
)
_MAX_BYTES, _MAX_METALS = 2**22, 300
_SPELLINGS = (
    r"(?<![A-Za-z])(?P<element>[A-Z][a-z]?)[-_ ]?(?P<mass>\d{2,3})(?!\d)",
    r"(?<!\d)(?P<mass>\d{2,3})[-_ ]?(?P<element>[A-Z][a-z]?)(?:Di|Dd)?(?![A-Za-z])",
)
#: The solver's error, as a share of that of its first guess; and the most rounds worth making.
_PRECISION, _MOST_ROUNDS = 1e-13, 400
_BATCH = 1024


class Metal(NamedTuple):
    element: str
    mass: int


def metals_in(text: str, any_case: bool = False) -> list[Metal]:
    """Return the natural isotopes that some text names.

    Examples
    --------
    >>> [metals_in(text) for text in ("176Yb", "CD45(Sm152Di)", "CD141")]
    [[Metal(element='Yb', mass=176)], [Metal(element='Sm', mass=152)], []]
    """
    from molmass import ELEMENTS  # it is slow to import

    matches = (m for way in _SPELLINGS for m in re.finditer(way, text, re.IGNORECASE * any_case))
    found = (Metal(match["element"].capitalize(), int(match["mass"])) for match in matches)
    return [m for m in found if m.element in ELEMENTS and m.mass in ELEMENTS[m.element].isotopes]


def _metal(heading: str) -> Metal | None:
    return next(iter(metals_in(heading) or metals_in(heading, True)), None)


@dataclass(frozen=True)
class Spillover:
    """A row for each metal: the signal that it gives in each channel, where its own has 1."""

    name: str
    metals: tuple[str, ...]
    channels: tuple[str, ...]
    shares: Rows

    def __post_init__(self) -> None:
        if [len(row) for row in self.shares] != [len(self.channels)] * len(self.metals):
            raise MassImageError(f"{self.name}: the matrix does not match its headings.")
        if None in map(_metal, (*self.metals, *self.channels)):
            raise MassImageError(f"{self.name}: a heading of the matrix is no metal.")

    @classmethod
    def of(cls, given: Any) -> "Spillover":
        """Return what a ``spillover`` argument stands for."""
        if isinstance(given, Spillover):
            return given
        if isinstance(given, str | os.PathLike):
            return read_spillover(as_path(given))
        try:
            values, names = given.to_numpy(float), (given.index, given.columns)
        except (AttributeError, TypeError, ValueError):
            raise ArgumentError(
                f"spillover must be a CSV file or a data frame of numbers, not {given!r:.40}."
            ) from None
        return cls.checked("the spillover matrix", *names, values)

    @classmethod
    def checked(
        cls, origin: Path | str, rows: Iterable[Any], columns: Iterable[Any], values: Array
    ) -> Self:
        """Keep the rows and columns that are metals, as shares and not as percentages."""
        metals, channels = (
            {n: metal for n, text in enumerate(texts) if (metal := _metal(str(text)))}
            for texts in (rows, columns)
        )
        if not (metals and channels):
            raise MassImageError(
                f"{origin}: its rows and its columns must be named by metal, as in Yb176Di."
            )
        shares = values[np.ix_([*metals], [*channels])]
        shares, receivers = np.where(np.isnan(shares), 0, shares), list(channels.values())
        for kind, some in (("rows", list(metals.values())), ("columns", receivers)):
            for metal in (metal for metal in some if some.count(metal) > 1):
                raise MassImageError(f"{origin}: two {kind} are of {_spelled(metal)}; keep one.")
        for metal, row in zip(metals.values(), shares, strict=True):
            own = row[receivers.index(metal)] if metal in receivers else 0
            if not (math.isclose(own, 1, rel_tol=1e-3) or math.isclose(own, 100, rel_tol=1e-3)):
                raise MassImageError(
                    f"{origin}: the row of {_spelled(metal)} must have 1, or 100 for percentages, "
                    f"in that metal's own column, but has {own:g}."
                )
            row /= own
            if not ((row >= 0) & (row <= 1)).all():
                raise MassImageError(
                    f"{origin}: the row of {_spelled(metal)} has a share below 0, or above that of "
                    "its own channel. Give the spillover matrix, not its inverse, and do not mix "
                    "percentages with fractions."
                )
        names = (tuple(map(_spelled, some.values())) for some in (metals, channels))
        return cls(Path(origin).name, next(names), next(names), tuple(map(tuple, shares.tolist())))

    def among(self, axis: Axis, used: Sequence[int]) -> tuple[Array, Array, Array]:
        """Return the matrix between some channels, and which of those have a row, and a column.

        A channel takes in whatever has its mass. What it gives out depends on its element too.
        """
        metals, columns = (
            [metal for metal in map(_metal, texts) if metal]
            for texts in (self.metals, self.channels)
        )
        own, shares = [_channel_metal(axis, n) for n in used], np.array(self.shares)
        matrix, (gives, takes) = np.zeros((len(used),) * 2), np.zeros((2, len(used)), bool)
        received, names = np.zeros((len(metals), len(used))), axis.names or ()
        for place, (element, mass) in enumerate(own):
            alike = [n for n, metal in enumerate(columns) if metal.mass == mass]
            if alike and (twins := [used[n] for n, m in enumerate(own) if m.mass == mass])[1:]:
                raise MassImageError(
                    f"{self.name}: {names[twins[0]]} and {names[twins[1]]} both have the mass "
                    f"{mass}, so their spillover cannot be told apart; remove one of the two ions."
                )
            same = [n for n in alike if columns[n].element == element] or alike
            received[:, place], takes[place] = shares[:, same].max(axis=1, initial=0), bool(same)
        for place, (element, mass) in enumerate(own):
            rows = [
                n for n, m in enumerate(metals) if m.mass == mass and element in ("", m.element)
            ]
            if rows[1:]:
                raise MassImageError(
                    f"{self.name}: {names[used[place]]} could be {self.metals[rows[0]]} or "
                    f"{self.metals[rows[1]]}; delete the row of the metal that was not used."
                )
            if rows:
                matrix[place], gives[place] = received[rows[0]], True
        np.fill_diagonal(matrix, 1)
        if np.linalg.cond(matrix) > 1e6 if len(used) else False:
            raise MassImageError(f"{self.name}: some of its metals cannot be told apart.")
        return matrix, gives, takes


def _spelled(metal: Metal) -> str:
    return f"{metal.element}{metal.mass}"


def _channel_metal(axis: Axis, channel: int) -> Metal:
    """A channel that is named by its marker alone has a mass, but no known element."""
    named, mass = metals_in((axis.names or ())[channel]), round(axis.values[channel])
    if axis.kind != "mz":
        return named[0] if named else Metal("", 0)
    return next((metal for metal in named if metal.mass == mass), Metal("", mass))


def read_spillover(path: Path) -> Spillover:
    """Read a table with a row for each metal, and a column for each channel."""
    with naming(path):
        check_limit(path, "bytes for a spillover matrix", path.stat().st_size, _MAX_BYTES)
    with open_table(path) as table:
        rows = list(table.rows())
        counts = [sum(bool(_metal(cell)) for cell in row.cells[:_MAX_METALS]) for row in table.head]
        if max(counts, default=0) < 2:
            raise MassImageError(f"{path}: no row names the channels by metal, as in Yb176Di.")
        header = rows[counts.index(max(counts))]
        body = [
            row
            for row in rows
            if row.line > header.line
            and row.cells != header.cells
            and any(map(is_number, row.cells))
        ]
        check_limit(path, "rows or columns", max(len(body), len(header.cells)), _MAX_METALS)
        return Spillover.checked(path, *_matrix(table, header, body))


def _matrix(table: Table, header: Row, body: list[Row]) -> tuple[list[str], list[str], Array]:
    places = [n for n, cell in enumerate(header.cells) if _metal(cell)]
    columns = [header.cells[n] for n in places]
    # R's write.table leaves out the corner, so that the headings lie one cell too far left.
    shift = int(any(_metal(row.cell(places[0])) for row in body))
    before = [row.cells[: places[0] + shift] for row in body]
    names = [next((cell for cell in cells if _metal(cell)), "") for cells in before]
    if not any(names):
        if len(body) != len(columns):
            raise table.error(header.line, "the rows under it do not begin with their metals")
        names = columns
    values = np.zeros((len(body), len(columns)))
    for name, row, out in zip(names, body, values, strict=True):
        if name and not places[-1] + shift < row.width >= len(row.cells) <= header.width + shift:
            raise table.error(
                row.line, f"it does not line up with the metals on line {header.line}"
            )
        for column, text in enumerate(row.cell(n + shift) for n in places if name):
            if text.lower() not in ("", "-", "na", "nan"):
                number = table.number(text.removesuffix("%").strip(), row.line, 101)
                out[column] = number / 100 if text.endswith("%") else number
    return names, columns, values


def unmix(observed: Array, columns: Array, matrix: Array, progress: Progress | None) -> None:
    """Replace each row y of some columns by the x ≥ 0 for which ``x @ matrix`` is nearest to it.

    Projected gradient descent does a batch at once. Each round shrinks the error by a known factor,
    which is small for any real matrix, so the number of rounds is known beforehand.
    """
    gram, inverse = matrix @ matrix.T, np.linalg.inv(matrix)
    least, most = np.linalg.eigvalsh(gram)[[0, -1]]
    rounds = math.log(_PRECISION) / math.log(max((most - least) / (most + least), _PRECISION))
    keep, pull = np.eye(len(gram)) - gram * 2 / (most + least), matrix.T * 2 / (most + least)

    def solve(start: int) -> None:
        batch = observed[start : start + _BATCH]
        known = np.ix_(np.flatnonzero(np.isfinite(batch[:, columns[0]])), columns)
        y = batch[known]
        x = y @ inverse
        negative = np.flatnonzero((x < 0).any(axis=1))
        if rounds > _MOST_ROUNDS:
            from scipy.optimize import nnls

            for row in negative:
                x[row] = nnls(matrix.T, y[row])[0]
        else:
            guess, target = np.maximum(x[negative], 0), y[negative] @ pull
            for _ in range(math.ceil(rounds)):
                guess = guess @ keep
                np.maximum(np.add(guess, target, out=guess), 0, out=guess)
            x[negative] = guess
        batch[known] = x

    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # the batches have the threads
        parallel.run(solve, range(0, len(observed), _BATCH), progress)
