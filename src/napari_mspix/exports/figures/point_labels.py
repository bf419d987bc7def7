"""Where the names of a scatter plot's points go, in millimetres from its top left corner."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.model.arrays import Array

#: How far from its point a name may be; only one that must be shown goes beyond the first few.
_DISTANCES, _N_NEAR = np.array([1.2, 2.2, 3.5, 5, 7, 9.5, 12, 15, 19, 24, 30, 38]), 6
_ANGLES = np.radians(np.arange(0, 360, 15))
_SPACE, _DOT = 0.25, 0.9
#: A leader is tested at so many places along it.
_STEPS = 40
#: What it costs, in millimetres of distance, to cover a point or the line, to cross a leader, to
#: lead through a named point, and to stand so near one as to wall it in.
_COVERING, _CROSSING, _PIERCING, _CROWDING = 30.0, 10.0, 5.0, 2.5
#: How near that is, in each try until all that must be shown have a place.
_BERTHS = (3, 5, 7, 9, 11, 14)


@dataclass(frozen=True, eq=False)
class PointLabel:
    """`box` is left, top, right and bottom. `leader` has the two ends of a line to the point."""

    box: Array
    leader: Array | None


def place_labels(
    points: Array, wanted: Sequence[int], sizes: Array, room: Array, line: float, n_needed: int
) -> list[PointLabel | None]:
    """Place the words of a level line, and then those of each wanted point, or give None.

    No label meets another, a leader or a wanted point, or leaves the room. Only the first
    `n_needed` may cover other points.
    """
    dots, anchors = np.unique(np.round(2 * points) / 2, axis=0), points[list(wanted)]
    width, height = sizes[0]
    tops = line - height - _SPACE, line + _SPACE
    ends = np.array([(x, y, x + width, y + height) for x in (1, room[0] - width) for y in tops])
    ends = ends[ends[:, 3] < room[1]]
    first = ends[np.argmin(_holds(ends, np.vstack([dots, anchors.repeat(99, 0)]), _DOT).sum(1))]
    order = list(range(len(anchors)))
    tries: list[tuple[int, list[PointLabel | None]]] = []
    for berth in _BERTHS:
        placed = {-1: PointLabel(first, None)}
        for n in order:
            boxes = _candidates(anchors[n], sizes[n + 1], room, n < n_needed)
            scene = [*placed.values()], anchors, dots, line
            if label := _best(anchors[n], boxes, *scene, berth, n < n_needed):
                placed[n] = label
        lost = [n for n in range(n_needed) if n not in placed]
        tries.append((len(lost), [placed.get(n) for n in range(-1, len(anchors))]))
        if not lost:
            break
        order = lost + [n for n in order if n not in lost]  # they choose first next time
    return min(tries, key=lambda found: found[0])[1]


def _best(
    point: Array,
    boxes: Array,
    placed: list[PointLabel],
    anchors: Array,
    dots: Array,
    line: float,
    berth: float,
    is_needed: bool,
) -> PointLabel | None:
    taken = np.array([label.box for label in placed])
    leaders = [label.leader for label in placed if label.leader is not None]
    strokes = np.reshape([np.linspace(a, b, _STEPS) for a, b in leaders], (-1, 2))
    lows, highs = np.maximum(boxes[:, None], taken), np.minimum(boxes[:, None], taken)
    is_bad = (highs[..., 2:] - lows[..., :2] > [-4 * _SPACE, -_SPACE]).all(2).any(1)
    is_bad |= _holds(boxes, anchors, _DOT).any(1) | _holds(boxes, strokes, _SPACE).any(1)
    boxes = boxes[~is_bad]
    ends = point.clip(boxes[:, :2], boxes[:, 2:])
    paths, lengths = np.linspace(point, ends, _STEPS).reshape(-1, 2), np.hypot(*(ends - point).T)
    covered, others = (
        _holds(boxes, dots, _DOT).sum(1),
        anchors[np.hypot(*(anchors - point).T) > _DOT],
    )

    def passed(obstacles: Array, margin: float) -> Array:
        hits = _holds(obstacles, paths, margin).reshape(len(obstacles), _STEPS, len(boxes))
        return np.asarray(hits.any(1).sum(0))

    cost = lengths + _COVERING * np.sqrt(covered + ((boxes[:, 1] < line) & (line < boxes[:, 3])))
    cost += _CROSSING * sum(_crosses(point, ends, *leader) for leader in leaders)
    cost += _PIERCING * passed(np.tile(others, 2), 0.5)
    cost += _CROWDING * _holds(boxes, others, berth).sum(1)
    # Beside or over its point, a name is the least likely to be taken for another's.
    cost += 0.2 * np.abs((boxes[:, :2] + boxes[:, 2:]) / 2 - point).min(1)
    cost[(passed(taken, _SPACE) > 0) | ((covered > 0) & (not is_needed))] = np.inf
    if not np.isfinite(cost).any():
        return None
    best = np.argmin(cost)
    if lengths[best] < 1.5 and _holds(boxes[[best]], dots, 2).sum() <= 1:
        return PointLabel(boxes[best], None)
    start = point + (ends[best] - point) * 0.5 / lengths[best]
    return PointLabel(boxes[best], np.array([start, ends[best]]))


def _candidates(point: Array, size: Array, room: Array, goes_far: bool) -> Array:
    """Return boxes all round a point, pushed into the room."""
    distances = _DISTANCES if goes_far else _DISTANCES[:_N_NEAR]
    ways = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    corners = point + distances[:, None, None] * ways + (np.clip(2 * ways, -1, 1) - 1) * size / 2
    inside = corners.reshape(-1, 2).clip([0.6, 0], room - size - [0, 0.6])
    return np.hstack([inside, inside + size])


def _holds(boxes: Array, points: Array, margin: float) -> Array:
    """Return whether each box has each point, as (boxes, points)."""
    (x, y), (left, top, right, bottom) = points.T, boxes.T[..., None]
    across = (left - margin < x) & (x < right + margin)
    return np.asarray(across & (top - margin < y) & (y < bottom + margin))


def _crosses(start: Array, ends: Array, a: Array, b: Array) -> Array:
    def side(a: Array, b: Array, point: Array) -> Array:
        u, v = b - a, point - a
        return np.asarray(u[..., 0] * v[..., 1] > u[..., 1] * v[..., 0])

    return np.asarray(
        (side(a, b, start) != side(a, b, ends)) & (side(start, ends, a) != side(start, ends, b))
    )
