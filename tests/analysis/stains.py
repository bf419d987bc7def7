"""Stain-like pictures of a section, whose true alignment is known."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2

from napari_mspix.model.geometry.affine import transform

#: The absorbance of haematoxylin and of eosin, in red, green and blue.
DYES = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11]])


@dataclass(frozen=True)
class Specimen:
    """Where the tissue is, and the ions that decide its stain, which are not registered."""

    tissue: np.ndarray
    hidden: np.ndarray


def field(random, shape, sigma):
    values = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), sigma, mode="wrap")
    return (values - values.mean()) / values.std()


def invented(seed, side=96, roundness=0.25):
    """Return a made-up section's cube of counts, and its specimen."""
    random, shape = np.random.default_rng(seed), (side, side + 14)
    radius = np.hypot(*((np.indices(shape).T + 0.5) / shape * 2 - 1).T)
    tissue = radius + roundness * 0.4 * field(random, shape, side / 12) < 0.78
    labels = ndimage.label(tissue)[0]
    tissue = labels == labels[side // 2, side // 2]
    kinds = np.array([field(random, shape, 2.5) for _ in range(4)]).argmax(axis=0)
    means = random.uniform(10, 60, (4, 9))[kinds] * tissue[..., None] + 0.5
    counts = random.poisson(means).astype(np.float32)
    return counts[..., :6], Specimen(tissue, counts[..., 6:])


def dyes(specimen, random):
    """Return the tissue, its nuclei and its eosin. Each kind of tissue takes the dyes at random."""
    tissue, hidden = specimen.tissue, np.sqrt(specimen.hidden.clip(0))
    hidden = ndimage.gaussian_filter(hidden, (0.6, 0.6, 0))
    hidden = (hidden - hidden[tissue].mean(axis=0)) / hidden[tissue].std(axis=0)
    centers = kmeans2(hidden[tissue][::5], 5, minit="++", seed=random)[0]
    kinds = np.square(hidden[..., None, :] - centers).sum(axis=-1).argmin(axis=-1)
    amounts = [
        random.permutation(np.linspace(0.15, 1, 5))[kinds]
        * np.exp(0.2 * field(random, tissue.shape, 2) + 0.15 * field(random, tissue.shape, 10))
        for _ in DYES
    ]
    return np.array([tissue, *amounts], np.float32)


def continued(planes, random):
    """Let tissue that the image cut off go on, as a distorted reflection. Also give the margin."""
    margin, shape = max(planes.shape[1:]) * 2 // 3, np.array(planes.shape[1:])
    places = np.indices(shape + 2 * margin, np.float32) - margin
    nearest = places.clip(0, shape[:, None, None] - 1)
    away = np.hypot(*(places - nearest))
    cut = max(edge.mean() for edge in (*planes[0, [0, -1]], *planes[0].T[[0, -1]]))
    reach = random.uniform(0.4, 0.9) * shape.min() if cut > 0.6 else 4
    places += [field(random, away.shape, 25) * np.minimum(away / 3, 9) for _ in range(2)]
    grown = np.array([ndimage.map_coordinates(p, places, order=1, mode="reflect") for p in planes])
    on_edge = ndimage.gaussian_filter(planes[0][*nearest.astype(int)], 3)
    grown[0] *= (away == 0) | (away < reach * on_edge * (1 + 0.1 * field(random, away.shape, 12)))
    return grown, margin


def stain(specimen, seed, *, others=(), scales=(1.5, 6), tears=3, is_dark=False, bend=0.0):
    """Return a picture, and the matrix from it to the specimen.

    `others` lie beside it, with a label and a pen mark. `bend` distorts it by about so many pixels.
    """
    random = np.random.default_rng(seed)
    planes, margin = continued(dyes(specimen, random), random)
    rows, columns = np.indices(planes.shape[1:])
    inside = np.argwhere(planes[0] > 0.5)
    size = np.sqrt(len(inside))
    for n in range(tears + 1):  # the last is a fold
        (row, column), angle = random.choice(inside), random.uniform(0, np.pi)
        along = (rows - row) * np.cos(angle) + (columns - column) * np.sin(angle)
        across = (columns - column) * np.cos(angle) - (rows - row) * np.sin(angle)
        across += 2 * np.sin(along / 7)
        length, width = random.uniform((0.1, 0.01), (0.35, 0.035)) * size
        streak = np.hypot(along / length, across / width) < 1
        planes[0][streak] *= 0 if n < tears else 1.8
    angle, scale = random.uniform(0, 2 * np.pi), np.exp(random.uniform(*np.log(scales)))
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    squeeze = np.eye(2) + random.uniform(-0.04, 0.04, (2, 2))
    linear = scale * turn @ squeeze @ np.diag([1, random.choice([-1, 1])])
    spots = inside @ linear.T
    before, after = random.uniform(0.05, 0.4, (2, 2)) * size * scale
    shape = tuple((np.ptp(spots, axis=0) + before + after).astype(int))
    placed = np.eye(3)
    placed[:2] = np.column_stack([linear, before - spots.min(axis=0)])
    truth = np.linalg.inv(placed)
    places = np.moveaxis(transform(truth, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)
    if bend:
        bends = [field(random, planes.shape[1:], size / 6) for _ in range(2)]
        places += [bend * ndimage.map_coordinates(one, places, order=1) for one in bends]
    planes = np.array([ndimage.map_coordinates(plane, places, order=1) for plane in planes])
    truth[:2, 2] -= margin
    for other in others:
        piece = ndimage.zoom(
            np.pad(dyes(other, random), [(0, 0), (9, 9), (9, 9)]), (1, scale, scale), order=1
        )
        height = max(piece.shape[1], planes.shape[1])
        planes = np.dstack(
            [np.pad(p, [(0, 0), (0, height - p.shape[1]), (0, 0)]) for p in (planes, piece)]
        )
    picture = _photographed(planes, scale, random, is_dark)
    return (_marked(picture, shape) if others else picture), truth


def _photographed(planes, scale, random, is_dark):
    tissue, nuclei, eosin = planes
    shape = tissue.shape
    dots = random.poisson(nuclei * 4 / scale**2).astype(np.float32) * scale**2 / 4
    nuclei = ndimage.gaussian_filter(dots, scale / 4)
    eosin = eosin * (1 + 0.25 * field(random, shape, scale / 3)) + 0.1
    amounts = np.dstack([nuclei, eosin]).clip(0) * tissue[..., None]
    if is_dark:
        colors = 0.03 + amounts @ [[0, 0.05, 0.5], [0.1, 0.5, 0]]
    else:
        colors = np.exp(-amounts @ DYES * random.uniform(0.6, 1.3)) * random.uniform(0.88, 1, 3)
    off_center = (np.indices(shape, np.float32).T / shape - random.uniform(0.2, 0.8, 2)).T
    colors *= (1 - random.uniform(0.15, 0.4) * np.square(off_center).sum(axis=0))[..., None]
    return (255 * colors + random.normal(0, 3, colors.shape)).clip(0, 255).astype(np.uint8)


def _marked(picture, shape):
    """Draw an arc with a pen round the first piece, and stick a label on at the right."""
    places = np.indices(picture.shape[:2])
    radius = np.hypot(*(places.T / shape * 2 - 1).T)
    picture[(np.abs(radius - 1.03) < 0.015) & (places[0] > shape[0] / 4)] = 20, 90, 60
    label = np.full((len(picture), len(picture) // 2, 3), 190, np.uint8)
    label[len(label) // 4 : len(label) // 2, np.arange(label.shape[1]) // 9 % 3 == 1] = 25
    return np.hstack([picture, label])


def miss(alignment, truth, tissue):
    """Return the largest error anywhere on the tissue, in mass pixels."""
    points = np.argwhere(tissue)
    return np.hypot(*(alignment(transform(np.linalg.inv(truth), points)) - points).T).max()
