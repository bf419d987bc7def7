"""timsTOF runs with planted isomers, built from the layout and the law without the reader."""

from dataclasses import dataclass

import numpy as np

from tests.formats.instruments.files import edit_database, tdf_frame, tims_mz, write_tims

N_SAMPLES, N_SCANS = 4000, 400
TERMS = (1, 410, -251.6, -77.9, 29.5, 1, 0.0354, 107.0, 15.1, 4916.1)
#: What one ion gives, once scaled to 100 ms.
ION = 30


def one_over_k0(scans, stretch=1.0):
    c = TERMS
    volts = c[2] + (c[3] - c[2]) * (np.asarray(scans) - c[4] - c[0]) / c[1]
    return stretch / (c[6] + c[7] / abs(volts))


def add_mobility(run, *stretches, model=2):
    """Give a run its mobility calibrations, which its frames take by turns."""
    edit_database(run, f"CREATE TABLE TimsCalibration (Id, ModelType, {', '.join(_COLUMNS)})")
    for number, stretch in enumerate(stretches or [1.0], 1):
        terms = [c / stretch if n in (6, 7) else c for n, c in enumerate(TERMS)]
        edit_database(run, f"INSERT INTO TimsCalibration VALUES {(number, model, *terms)}")
    edit_database(run, "ALTER TABLE Frames ADD TimsCalibration")
    edit_database(run, f"UPDATE Frames SET TimsCalibration = 1 + (Id - 1) % {len(stretches) or 1}")
    return run


_COLUMNS = [f"C{n}" for n in range(10)]


@dataclass
class Planted:
    """An ion at a digitiser's sample and a 1/K0, with its mean number in each pixel."""

    sample: float
    mobility: float
    rates: np.ndarray
    fwhm: float = 0.017

    @property
    def mz(self):
        return float(tims_mz(self.sample, 25.3))


@dataclass
class Points:
    """Every point of a run."""

    path: object
    shape: tuple
    pixels: np.ndarray
    mz: np.ndarray
    mobility: np.ndarray
    values: np.ndarray

    def inside(self, window):
        low, high = window.mobility or (-np.inf, np.inf)
        in_mz = (self.mz >= window.low) & (self.mz <= window.high)
        return in_mz & (self.mobility >= low) & (self.mobility <= high)

    def image(self, *windows):
        weights = self.values * np.any([self.inside(window) for window in windows], axis=0)
        return np.bincount(self.pixels, weights, np.prod(self.shape)).reshape(self.shape)


def write_run(path, ions, seed=0, *, noise=100, warming=0.0, stretches=(1.0,), n_scans=N_SCANS):
    """Single ions arrive with a real run's scatter in mass, in mobility and in their signal."""
    random, shape, frames, points = np.random.default_rng(seed), ions[0].rates.shape, [], []
    rising = one_over_k0(np.arange(n_scans))[::-1]
    for pixel, (y, x) in enumerate(np.ndindex(shape)):
        counts = [random.poisson(ion.rates[y, x]) for ion in ions]
        samples, centres, widths = (
            np.repeat([getattr(ion, name) for ion in ions], counts)
            for name in ("sample", "mobility", "fwhm")
        )
        drawn = centres * (1 + widths / 2.355 * random.normal(size=len(centres)))
        scans = np.rint(n_scans - 1 - np.interp(drawn, rising, np.arange(n_scans))).astype(int)
        samples = np.rint(random.normal(samples, 1.5)).astype(int)
        keys = np.append(
            scans * N_SAMPLES + samples, random.integers(0, n_scans * N_SAMPLES, noise)
        )
        keys, places = np.unique(keys, return_inverse=True)
        stored = np.bincount(places, 1 + random.gamma(4, 2, len(places))).astype(int)
        (scans, samples), t1 = np.divmod(keys, N_SAMPLES), 25.3 + warming * y
        data, facts = tdf_frame(scans, samples, stored, n_scans)
        frames.append((data, facts | {"T1": t1}, (x, y, 0)))
        mobility = one_over_k0(scans, stretches[pixel % len(stretches)])
        values = np.floor(stored * 100 / 30 + 0.5)
        points.append((np.full(len(keys), pixel), tims_mz(samples, t1), mobility, values))
    run = add_mobility(write_tims(path, "tdf", frames, N_SAMPLES), *stretches)
    return Points(run, shape, *map(np.concatenate, zip(*points, strict=True)))


def two_isomers(shape=(8, 10)):
    """Two ions of one m/z and 3% apart, on the left and at the top; and two ions by themselves."""
    rows, columns = np.indices(shape)
    left, top = 5 + 60.0 * (columns < shape[1] / 2), 5 + 40.0 * (rows < shape[0] / 2)
    even = np.full(shape, 40.0)
    return [
        Planted(1000, 1.40, left),
        Planted(1000, 1.442, top),
        Planted(2000, 1.25, even),
        Planted(3000, 1.60, even),
    ]
