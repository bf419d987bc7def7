"""Improving an affine by the mutual information between a section's detail and a picture's.

It is estimated from their canonical correlations, as -Σ ln(1 - ρ²) / 2. Unlike a joint histogram,
that takes every colour and every kind of spectrum at once, and has a gradient at any size.
"""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.registration.detail import colors_on, detail, whitening
from napari_mspix.analysis.registration.section import Section
from napari_mspix.analysis.tissue.planes import clusters
from napari_mspix.formats.pictures import PictureLevels
from napari_mspix.model.arrays import Array

#: Detail is what lies between Gaussian blurs of so many cells.
FINE, COARSE = 0.7, 3.0
_MARGIN, _MOST_POINTS, _FEWEST_INSIDE = 8, 30_000, 300
#: A part may move so many cells, and is off if it moves more than so many.
_REACH, _LEEWAY = 5, 0.7
#: A part's score where it lies must reach the first; elsewhere, the second, and gain the third.
_MATCH, _CLEAR_MATCH, _GAIN = 4.0, 8.0, 1.0


@dataclass(frozen=True, eq=False)
class Target:
    """A section's detail, as a row of `values` for each of the `cells` in and around its tissue."""

    section: Section
    cells: Array
    values: Array
    is_inner: Array

    @classmethod
    def of(cls, section: Section) -> "Target":
        from scipy import ndimage

        inside, sampled = section.tissue > 0.5, section.sampled > 0.5
        # The picture shows an outline even where only the tissue was sampled.
        outline = detail(2 * section.tissue[None], section.framed > 0.5, FINE, COARSE)
        planes = np.concatenate([detail(section.planes, sampled, FINE, COARSE), outline])
        cells = np.argwhere(ndimage.binary_dilation(inside, iterations=2) & sampled)
        if len(cells) > _MOST_POINTS:
            cells = np.random.default_rng(0).permutation(cells)[:_MOST_POINTS]
        depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(inside))
        return cls(section, cells, planes[:, *cells.T].T, depth[*cells.T] > 2 * COARSE)


@dataclass(frozen=True, eq=False)
class Fit:
    """A matrix from the picture to the image, and its information in nats, also without the rim."""

    matrix: Array
    information: float
    inner: float


def fit(target: Target, picture: PictureLevels, matrix: Array, steps: int, rim: float = 1) -> Fit:
    """Climb from `matrix` by Gauss-Newton steps. `rim` is the weight of cells near the outline."""
    planes, known, to_grid = _moving(target, picture, matrix)
    stack = np.dstack([*planes, *np.gradient(planes, axis=1), *np.gradient(planes, axis=2), known])
    center, radius = target.cells.mean(axis=0), target.cells.std(axis=0).max()
    terms = np.column_stack([(target.cells - center) / radius, np.ones(len(target.cells))])
    change, weights, previous = np.zeros((2, 3)), np.ones(len(terms), np.float32), np.zeros(6)
    trust = np.where(target.is_inner, 1, rim)
    for _ in range(steps):
        rows = _sample(stack, target.cells + _MARGIN + terms @ change.T)
        colors, down, across = np.split(rows[:, :-1], 3, axis=1)
        ours, axes, rho = _canonical(target.values, colors, trust * weights * rows[:, -1])
        noise, theirs = np.sqrt(1 - rho**2), colors @ axes
        misses, axes = (ours - rho * theirs) / noise, axes * rho / noise
        # Tears, folds and dust stand out and fit nothing, and so get little weight.
        energy = (np.square(misses) + np.square(theirs)).mean(axis=1)
        weights = 1 / (1 + energy / (2 * np.median(energy) + 1e-9))
        roots = np.sqrt(trust * weights * rows[:, -1])[:, None]
        slopes = np.stack([down @ axes * roots, across @ axes * roots], axis=-1)
        jacobian = (slopes[..., None] * terms[:, None, None]).reshape(-1, 6)
        normal = jacobian.T @ jacobian
        normal += np.eye(6) * (1e-4 * np.trace(normal) + 1e-9)
        step = np.linalg.solve(normal, jacobian.T @ (misses * roots).ravel())
        if step @ previous > 0:  # noise in the slopes makes the steps too short
            step += 0.6 * previous
        previous = step / max(np.abs(step).max(), 1)
        change += previous.reshape(2, 3)
        if np.abs(step).max() < 0.004 or np.abs(change[:, :2]).max() > radius / 3:
            break
    rows = _sample(stack, target.cells + _MARGIN + terms @ change.T)
    colors, weights = rows[:, : len(planes)], weights * rows[:, -1]
    moved = np.eye(3)
    moved[:2, :2] += change[:, :2] / radius
    moved[:2, 2] = _MARGIN + change[:, 2] - change[:, :2] @ center / radius
    found = target.section.to_image @ np.linalg.inv(moved) @ to_grid
    seen, has_inside = rows[:, -1].mean(), target.is_inner.sum() >= _FEWEST_INSIDE
    return Fit(
        found,
        seen * _information(target.values, colors, weights),
        seen * _information(target.values, colors, weights * target.is_inner) * has_inside,
    )


def local_misfit(target: Target, picture: PictureLevels, matrix: Array) -> tuple[float, float]:
    """Let each of up to a dozen parts of the tissue move by itself.

    Return the furthest that one clearly would, in the image's pixels, or else 0; and the share of
    the tissue in parts that do not match where they lie.
    """
    from scipy import ndimage

    planes, known, _ = _moving(target, picture, matrix)
    cells = target.cells + _MARGIN
    colors = planes[:, *cells.T].T
    energy = sum(np.square(v @ whitening(v)).mean(axis=1) for v in (colors, target.values))
    weights = known[*cells.T] / (1 + energy / (np.median(energy) + 1e-9))
    ours, axes, rho = _canonical(target.values, colors, weights)
    ours, theirs = ours * rho, np.moveaxis(planes, 0, -1) @ axes * rho
    energy = ndimage.gaussian_filter(np.square(theirs).sum(axis=-1), 2)
    theirs /= np.sqrt(energy + np.median(energy[*cells.T]) + 1e-12)[..., None]  # or a tear decides
    shifts = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
    furthest, unmatched = 0.0, 0
    for part in clusters(cells.astype(float), int(np.clip(len(cells) // 400, 4, 12))):
        shares, own = weights[part], ours[part]
        moved = theirs[*np.moveaxis(cells[part] + shifts[:, None], -1, 0)]
        norms = np.square(moved).sum(axis=-1) @ shares * (np.square(own).sum(axis=-1) @ shares)
        # Times the root of their number of cells, chance correlations are alike in all parts.
        scores = (moved * own).sum(axis=-1) @ shares * np.sqrt(len(part) / (norms + 1e-12))
        here = scores[len(shifts) // 2]
        if here >= _CLEAR_MATCH:  # then a peak that is far away is another feature's
            scores[np.abs(shifts).max(axis=1) > 3] = here
        shift = _peak(scores.reshape(2 * _REACH + 1, -1)) - _REACH
        unmatched += len(part) * (here < _MATCH)
        # Along a straight edge a part can slide far, but it gains nothing by that.
        if scores.max() > max(_CLEAR_MATCH, here + _GAIN) and np.hypot(*shift) > _LEEWAY:
            furthest = max(furthest, np.hypot(*target.section.to_image[:2, :2] @ shift))
    return float(furthest), unmatched / len(cells)


def _peak(scores: Array) -> Array:
    """Return the place of the highest score, by a parabola along each axis."""
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    place = np.array([row, column], float)
    for axis, (at, line) in enumerate([(row, scores[:, column]), (column, scores[row])]):
        if 0 < at < len(line) - 1:
            before, top, after = line[at - 1 : at + 2]
            place[axis] += (after - before) / (2 * (2 * top - before - after) + 1e-9)
    return place


def _moving(target: Target, picture: PictureLevels, matrix: Array) -> tuple[Array, Array, Array]:
    """Return the picture's detail on the section's grid with a margin, where it is, and the map."""
    to_grid = np.linalg.inv(target.section.to_image) @ matrix
    to_grid[:2, 2] += _MARGIN
    shape = tuple(side + 2 * _MARGIN for side in target.section.tissue.shape)
    colors, known = colors_on(picture, to_grid, shape)
    return detail(colors, known, FINE, COARSE), known, to_grid


def _sample(stack: Array, points: Array) -> Array:
    """Interpolate all of the (rows, columns, planes) at once."""
    points = points.clip(0, np.array(stack.shape[:2]) - 1.001)
    (rows, columns), (down, across) = points.astype(int).T, (points % 1).astype(np.float32).T
    flat, first = stack.reshape(-1, stack.shape[2]), rows * stack.shape[1] + columns
    upper, lower = (
        flat.take(at, 0) * (1 - across[:, None]) + flat.take(at + 1, 0) * across[:, None]
        for at in (first, first + stack.shape[1])
    )
    return np.asarray(upper + (lower - upper) * down[:, None])


def _canonical(values: Array, colors: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the section's canonical variates, the colours' axes, and their correlations."""
    roots = np.sqrt(weights / (weights.mean() + 1e-9)).astype(np.float32)[:, None]
    ours, theirs = values * roots, colors * roots
    first, second = whitening(ours), whitening(theirs)
    left, rho, right = np.linalg.svd(first.T @ (ours.T @ theirs) @ second / len(ours), False)
    return values @ (first @ left), second @ right.T, rho.clip(0, 0.99)


def _information(values: Array, colors: Array, weights: Array) -> float:
    return float(-np.log1p(-(_canonical(values, colors, weights)[2] ** 2)).sum() / 2)
