"""Simulated slides, each with the mask that a person would draw."""

import numpy as np
from scipy import ndimage

import napari_mspix as nm

SHAPE = (80, 110)


def disc(row, column, radius, shape=SHAPE):
    y, x = np.indices(shape)
    return np.hypot(y - row, x - column) <= radius


def box(top, bottom, left, right):
    mask = np.zeros(SHAPE, bool)
    mask[top:bottom, left:right] = True
    return mask


def field(seed, width=6):
    """Return smooth noise of unit variance."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), width)
    return noise / noise.std()


def spectra(seed, brightness=1.0, leak=0.02):
    """Return a matrix, which is `brightness` times as bright as the tissues, and three tissues."""
    random, is_matrix = np.random.default_rng(seed), np.arange(40) < 12
    heights = random.lognormal(0, 0.8, 40)
    matrix = heights * np.where(is_matrix, 1, leak)
    tissues = heights * np.where(is_matrix, 0.3, random.lognormal(0, 0.6, (3, 40)))
    return np.vstack([brightness * matrix / matrix.sum(), tissues / tissues.sum(1, keepdims=True)])


def slide(labels, table, seed=0, counts=2000, gain=1.0, scatter=0.15, **options):
    """Return an image in which each pixel counts the ions of its label's row of `table`."""
    random = np.random.default_rng(seed)
    gains = counts * gain * random.lognormal(0, scatter, labels.shape)
    cube = random.poisson(np.asarray(table)[labels.astype(int)] * gains[..., None])
    return nm.MassImage.from_array(cube, 100.0 + 7 * np.arange(cube.shape[2]), **options)


def microarray(seed, tilt=4, radius=5, pitch=13):
    """Return 200 places for cores, of which some are empty, labelled in reading order."""
    random, turn, labels = np.random.default_rng(seed), np.radians(tilt), np.zeros((190, 300), int)
    for row, column in np.ndindex(10, 20):
        if random.random() > 0.12:
            y, x = (row - 4.5) * pitch, (column - 9.5) * pitch
            center = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
            center += random.uniform(-0.4, 0.4, 2) + np.array([95, 150])
            labels[disc(*center, radius, labels.shape)] = labels.max() + 1
    return labels


BLOB = disc(40, 52, 28)
_LAYERS = BLOB * 1 + disc(40, 52, 17) + disc(40, 52, 8)
_THIRDS = BLOB * (1 + np.digitize(np.indices(SHAPE)[1], (42, 62)))
_PAIR = disc(40, 28, 20) + 2 * disc(38, 80, 18)
_RAMP = np.linspace(0.5, 1.5, SHAPE[1])
_ALL = np.ones(SHAPE, int)
_ELEMENTS = {"names": ["P31", "Fe57", "Zn64", "Zn66"]}


def _hot(seed):
    return np.where(np.random.default_rng(seed + 9).random(SHAPE) < 0.003, 300, 1)


def _margin(width):
    return {"sampled": ndimage.binary_dilation(_PAIR, iterations=width)}


def cases(seed):
    """Return each case's labels, where 0 is background, its spectra and its options for `slide`."""
    even, bright, dark = (spectra(seed, brightness) for brightness in (1, 8, 0.05))
    corners = np.hypot(*np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]) < 1.17
    own = np.kron(np.eye(4), np.ones(6)) / 6 + 0.002
    return {
        "equal TIC": (_LAYERS, even, {"scatter": 0}),
        "bright matrix": (_LAYERS, bright, {}),
        "dark background": (_LAYERS, dark, {}),
        "empty background": (_LAYERS, even * [[0], [1], [1], [1]], {}),
        "tissue ions in the matrix": (_LAYERS, spectra(seed, 1, 0.04), {}),
        "a twentieth": (disc(30, 30, 12), bright, {}),
        "a twentieth in a corner": (disc(0, 0, 24), even, {}),
        "all but a frame": (box(1, 79, 1, 109), even, {}),
        "all but the corners": (corners, bright, {}),
        "all but a strip": (box(0, 80, 0, 104), even, {}),
        "half": (box(0, 80, 0, 55), bright, {}),
        "three borders": (disc(75, 55, 62), even, {}),
        "thin margin": (_PAIR, bright, _margin(1)),
        "margin": (_PAIR, even, _margin(3)),
        "a dim region": (_THIRDS, even * [[1], [1], [0.2], [1]], {}),
        "a dim region, dark background": (_THIRDS, dark * [[1], [1], [1], [0.1]], {}),
        "regions with no ion in common": (_THIRDS, own * [[1], [1], [0.2], [1]], {}),
        "pieces with no ion in common": (_PAIR, own, {}),
        "holes": (BLOB & ~disc(35, 45, 6) & ~box(50, 53, 60, 63), even, {}),
        "empty holes only": (~disc(35, 45, 12), even * [[0.001], [1], [1], [1]], {}),
        "gradient": (_LAYERS, bright, {"gain": _RAMP}),
        "gradient, dark background": (BLOB, even[[1, 1]] * [[0.05], [1]], {"gain": _RAMP**1.5}),
        "patchy matrix": (_LAYERS, even, {"gain": np.exp(0.4 * field(seed))}),
        "hot pixels": (_LAYERS, even, {"gain": _hot(seed)}),
        "noisy": (_LAYERS, even, {"scatter": 0.6, "counts": 300}),
        "elements": (BLOB, [[1, 1, 2, 1], [4, 1.5, 9, 6]], {"counts": 30, **_ELEMENTS}),
        "one channel": (BLOB, [[0.1], [1]], {"counts": 100}),
        "one channel of matrix": (BLOB, [[1], [0.2]], {"counts": 300}),
        "sparse": (_LAYERS, even, {"counts": 1.5}),
        "sparse, dark background": (_LAYERS, dark, {"counts": 1}),
        "none: uniform": (_ALL, even, {}),
        "none: layers": (np.maximum(_LAYERS, 1), even, {}),
        "none: a dim core": (1 + BLOB, even * [[1], [1], [0.2], [1]], {}),
        "none: patches": (1 + np.digitize(field(seed), (-0.5, 0.5)), even, {}),
        "none: gradient": (_ALL, even, {"gain": _RAMP**2}),
        "none: texture": (_ALL, [[0], [1]], {"gain": np.exp(0.5 * field(seed, 3))}),
        "none: hot pixels": (_ALL, even, {"gain": _hot(seed)}),
        "none: sparse": (_ALL, even, {"counts": 0.7}),
        "none: sparse, one channel": (_ALL, [[0], [1]], {"counts": 0.5}),
        "none: outlined": (_LAYERS, even, {"sampled": BLOB}),
    }
