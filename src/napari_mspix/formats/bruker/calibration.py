"""From a digitiser's sample index to m/z."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.compiler import Index, Word, kernel
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import MassImageError

_MAX_TERMS = 32


class TimsCalibration:
    """One row of ``MzCalibration``. Temperature multiplies its uncorrected masses by a `factor`."""

    def __init__(self, path: Path, row: dict[str, Any]) -> None:
        def number(name: str) -> float:
            if isinstance(value := row.get(name), int | float) and math.isfinite(value):
                return float(value)
            raise MassImageError(f"{path}: its m/z calibration has no usable {name}.")

        model = row.get("ModelType")
        if model not in (1, 2) or (model == 1 and number("C3")):
            variant = "model 1 with a cubic term" if model == 1 else f"model {model}"
            raise MassImageError(
                f"{path}: its m/z calibration is of {variant}, which cannot be read; "
                "export imzML from SCiLS Lab or flexImaging."
            )
        if not (number("C1") > 0 and (model == 1 or 0 <= number("C7") <= _MAX_TERMS)):
            raise MassImageError(f"{path}: its m/z calibration is damaged.")
        self._warmth = [number(name) for name in ("dC1", "T1", "dC2", "T2")]
        start, step = number("DigitizerDelay") - number("C0"), number("DigitizerTimebase")
        offset = number("C4") if model == 1 else 0.0  # in model 2 it repeats C2
        self._flight = start, step, number("C2"), math.sqrt(1e12 / number("C1")), offset
        n_terms = int(number("C7")) if model == 2 else 0
        self._terms = frozen(np.array([number(f"C{8 + k}") for k in range(n_terms)][::-1], float))
        self._range = (number("C5"), number("C6")) if n_terms else (0.0, 0.0)

    def factors(self, t1: Array, t2: Array) -> Array:
        """Return the factor of frames at some temperatures."""
        first, at_first, second, at_second = self._warmth
        with np.errstate(all="ignore"):
            return np.asarray(1 + 1e-6 * (first * (at_first - t1) + second * (at_second - t2)))

    def mz(self, indices: Array, counts: Array, factors: Array) -> Array:
        """Return the m/z of some frames' indices, which lie end to end and may be fractional."""
        out = indices.astype(np.float64)
        stops = frozen(np.cumsum(counts, dtype=np.int64))
        _calibrate(out, stops, frozen(factors), *self._flight, self._terms, *self._range)
        return out

    def samples(self, indices: Array, counts: Array, ratios: Array, n_samples: int) -> Array:
        """Return the sample with the nearest m/z in a frame whose factor is `ratios` times less."""
        out, (start, step, *_) = np.empty(len(indices), np.uint32), self._flight
        stops = frozen(np.cumsum(counts, dtype=np.int64))
        # Flight time goes with the root of the mass, to well within a sample.
        _stretch(
            frozen(indices), stops, frozen(np.sqrt(ratios)), start / step, n_samples - 1.0, out
        )
        return out


@kernel
def _stretch(
    indices: Array, stops: Array, scales: Array, origin: float, last: float, out: Array
) -> None:
    first = Index(0)
    for frame in range(len(stops)):
        scale, shift = scales[frame], origin * (scales[frame] - 1) + 0.5
        for point in range(first, Index(stops[frame])):
            place = indices[point] * scale + shift
            out[point] = Word(0.0 if place < 0 else last if place > last else place)
        first = Index(stops[frame])


@kernel
def _calibrate(
    values: Array,
    stops: Array,
    factors: Array,
    start: float,
    step: float,
    a: float,
    b: float,
    offset: float,
    terms: Array,
    low: float,
    high: float,
) -> None:
    """In place, solve ``a u² + b u = flight time`` for each index, and correct the mass, u²."""
    first = Index(0)
    for frame in range(len(stops)):
        factor = factors[frame]
        for point in range(first, Index(stops[frame])):
            time = start + values[point] * step
            root = np.divide(2 * time, b + np.sqrt(b * b + 4 * a * time))
            values[point] = factor * root * abs(root) - offset
        first = Index(stops[frame])
    for point in range(len(values) if len(terms) else 0):
        inside, error = min(max(values[point], low), high), 0.0
        for term in terms:
            error = error * inside + term
        beyond = values[point] - inside
        values[point] -= error * np.exp(-beyond * beyond) if beyond else error
