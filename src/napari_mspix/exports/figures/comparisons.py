"""What the plots under a figure's pictures show, as plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.shapes import ROI_COLORS
from napari_mspix.model.mz.line import Line

#: Blue for the first group, orange for the second.
GROUP_COLORS = (ROI_COLORS[1], ROI_COLORS[0], *ROI_COLORS[2:])
SIGNIFICANT = 0.05


def group_color(place: int) -> str:
    return GROUP_COLORS[place % len(GROUP_COLORS)]


@dataclass(frozen=True, eq=False)
class Dots:
    """One ion in one ROI.

    Attributes
    ----------
    means
        By group and then by subject, the means of that subject's sections.
    q
        By the places of two groups. `q_any` is of the F test, or NaN.
    """

    name: str
    roi: str
    quantity: str
    means: Mapping[str, Mapping[str, Sequence[float]]]
    is_paired: bool
    q: Mapping[tuple[int, int], float]
    q_any: float

    @property
    def words(self) -> list[str]:
        return [self.name, self.roi, self.quantity, *self.means]


@dataclass(frozen=True, eq=False)
class StandardCurve:
    """The line of a quantified ion. `quantity` is what its signal is."""

    name: str
    quantity: str
    line: Line
    r_squared: float

    @property
    def words(self) -> list[str]:
        return [self.name, self.line.unit]


@dataclass(frozen=True, eq=False)
class Volcano:
    """The tested ions of one ROI, for the second of `groups` over the first.

    Attributes
    ----------
    threshold
        The p at which q is `SIGNIFICANT`.
    own, others
        The points to label: the figure's ions and, as far as there is room, some more.
    """

    roi: str
    groups: tuple[str, str]
    colors: tuple[str, str]
    names: Sequence[str]
    changes: Array
    p: Array
    q: Array
    threshold: float
    own: Sequence[int]
    others: Sequence[int]

    @property
    def words(self) -> list[str]:
        return [self.roi, *self.groups, *(self.names[n] for n in (*self.own, *self.others))]
