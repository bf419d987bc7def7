"""Where the names of a study's sections go: above them, clear of each other and of the rest."""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from napari_mspix.exports.figures.lettering import POINT_MM, SMALLEST_TYPE, extent, fit, printable
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo

#: Only a narrow gap between rows takes a name below the size of all other small type.
_LARGEST_TYPE, _LEAST_TYPE = 6.5, 4
#: Millimetres from a name's baseline to its section, and from a name to the next.
_LIFT, _SPACE = 0.55, 0.4
#: How far a name may stand out at the sides of its panel.
_OVERHANG = 1.5


@dataclass(frozen=True)
class SectionLabel:
    """`x` and `baseline` are millimetres from the picture's top left corner."""

    words: str
    size: float
    x: float
    baseline: float
    is_centered: bool

    def box(self) -> tuple[float, float, float, float]:
        width, ascent, descent = extent(self.words, self.size)
        left = self.x - self.is_centered * width / 2
        return left, self.baseline - ascent, left + width, self.baseline + descent


def section_labels(info: ImageInfo, boxes: Array, panel_width: float) -> list[SectionLabel] | None:
    """Return a label for each section, or None if they cannot all be read and told apart.

    `boxes` are the sections' left, top, right and bottom in the picture, in millimetres.
    Names on only the first row, which always has room, would pass for the headings of columns.
    """
    if not info.is_study:
        return []
    names = [printable(section.name) for section in info.sections]
    notes = [
        f" ({size[1]:.3g} µm pixels)" if size and info.pixel_size_um is None else ""
        for size in (section.pixel_size_um for section in info.sections)
    ]
    whole = [name + note for name, note in zip(names, notes, strict=True)]
    shorter = dict.fromkeys(map(tuple, (whole, names, _cores(names))))
    for words, is_tight in [(tuple(whole), False), *((words, True) for words in shorter)]:
        labels: list[SectionLabel] = []
        for text, box in zip(words, boxes, strict=True):
            if (label := _label(text, box, boxes, panel_width, is_tight)) is None:
                break
            labels.append(label)
        else:
            is_distinct = len({label.words for label in labels}) >= len(set(names))
            if is_distinct and _are_clear(labels, boxes, panel_width):
                return labels
    return None


def _label(
    words: str, box: Array, boxes: Array, panel_width: float, is_tight: bool
) -> SectionLabel | None:
    """A tight label keeps to its own column; another may reach over a narrow neighbour's."""
    left, top, right, _ = map(float, box)
    room = float((boxes[:, 2] - boxes[:, 0]).max())
    is_centered = right - left > 0.6 * room
    if is_tight:
        beside = boxes[(boxes[:, 1] == top) & (boxes[:, 0] > left), 0]
        room = min(room, beside.min(initial=panel_width + _OVERHANG) - left - _SPACE)
    gap = top - boxes[boxes[:, 3] <= top, 3].max(initial=-np.inf)
    if room <= 0 or gap < _LEAST_TYPE * POINT_MM:
        return None
    size = min(max(gap / POINT_MM - 1, SMALLEST_TYPE), _LARGEST_TYPE)
    shown, size = fit(words, size, room, slack=0 if is_tight else 1)
    size *= min(gap / sum(extent(shown, size)[1:]), 1)
    if size < _LEAST_TYPE:
        return None
    width, ascent, descent = extent(shown, size)
    is_centered &= not is_tight or width <= min(right - left, 2 * room - (right - left))
    lift = min(max(_LIFT, descent if is_tight else 0), gap - ascent)
    x = (left + right) / 2 if is_centered else left
    return SectionLabel(shown, size, x, top - lift, is_centered)


def _are_clear(labels: list[SectionLabel], sections: Array, panel_width: float) -> bool:
    boxes = np.array([label.box() for label in labels])
    if boxes[:, 0].min() < -_OVERHANG or boxes[:, 2].max() > panel_width + _OVERHANG:
        return False
    spaced = boxes + np.array([-1, 0, 1, 0]) * _SPACE / 2
    for own, box in enumerate(boxes):
        met = _meets(spaced[own], spaced) | _meets(box, sections)
        if np.delete(met, own).any():
            return False
    return True


def _meets(box: Array, others: Array) -> Array:
    shared = np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])
    return np.asarray((shared > 1e-6).all(axis=1))


def _cores(names: list[str]) -> list[str]:
    """Return the names without the start and end that all share, but with their numbers whole."""
    start = _shared_start(names)
    end = _shared_start([name[start:][::-1] for name in names])
    return [name[start : len(name) - end].strip() or name for name in names]


def _shared_start(names: list[str]) -> int:
    same = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return len(re.sub(r"\d+$", "", "".join(letters[0] for letters in same)))
