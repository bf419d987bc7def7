"""Kernels for `DenseRows`: spectra with a value for every channel, which need no indices.

They return False on meeting a value that is not finite. What they wrote is then of no use.
"""

from typing import Any

import numpy as np

from napari_mspix.compiler import Index, intrinsic, reordering, stands_in_for
from napari_mspix.engine.kernels.scan import prefetch
from napari_mspix.model.arrays import Array

#: The columns of each spectrum's figures.
TOTAL, SQUARES, LARGEST = range(3)
_SPECTRA_AHEAD, _WINDOWS_AHEAD = 12, 8


@reordering
def add_runs(
    values: Array, starts: Array, rows: Array, columns: Array, runs: Array, out: Array
) -> bool:
    """Add each spectrum's sum in each run of channels to ``out[row, column, run]``."""
    everything = 0.0
    for spectrum in range(len(starts)):
        origin, later = starts[spectrum], starts[min(spectrum + _SPECTRA_AHEAD, len(starts) - 1)]
        prefetch(values, later + runs[0, 0])
        prefetch(values, later + runs[0, 1])
        for run in range(len(runs)):
            if run + _WINDOWS_AHEAD < len(runs):
                prefetch(values, origin + runs[run + _WINDOWS_AHEAD, 0])
                prefetch(values, origin + runs[run + _WINDOWS_AHEAD, 1])
            total = 0.0
            for place in range(Index(origin + runs[run, 0]), Index(origin + runs[run, 1])):
                total += values[place]
            out[rows[spectrum], columns[spectrum], run] += total
            everything += total
    return bool(np.isfinite(everything))


@stands_in_for(add_runs)
def _add_runs_plainly(
    values: Array, starts: Array, rows: Array, columns: Array, runs: Array, out: Array
) -> bool:
    is_finite = True
    for number, (first, stop) in enumerate(runs.tolist()):
        spectra = np.lib.stride_tricks.sliding_window_view(values, stop - first)
        for part in np.array_split(np.arange(len(starts)), (stop - first) * len(starts) >> 20 | 1):
            with np.errstate(all="ignore"):
                totals = spectra[starts[part] + first].sum(axis=1, dtype=np.float64)
                np.add.at(out[..., number], (rows[part], columns[part]), totals)
            is_finite &= bool(np.isfinite(totals).all())
    return is_finite


@intrinsic
def _larger(_: Any, one: Any, other: Any) -> Any:
    """Return the larger of two floats that are not NaN. No loop with `max` is vectorised."""
    from llvmlite import ir

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        function = builder.module.declare_intrinsic(
            "llvm.maxnum", [kind], ir.FunctionType(kind, [kind, kind])
        )
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return one(one, one), generate


@reordering
def fold(
    values: Array, starts: Array, scales: Array, sums: Array, maxima: Array, figures: Array
) -> bool:
    """Add the scaled spectra to `sums`, raise `maxima` to them, and fill in their own `figures`.

    It takes four spectra at once, since loading and storing the results is what limits it.
    """
    last, everything = len(starts) - 1, 0.0
    for n0 in range(0, len(starts), 4):
        # Past the end the last spectrum repeats, with no weight in the sums.
        n1, n2, n3 = min(n0 + 1, last), min(n0 + 2, last), min(n0 + 3, last)
        r0, r1, r2, r3 = (
            values[starts[n0] :],
            values[starts[n1] :],
            values[starts[n2] :],
            values[starts[n3] :],
        )
        s0, s1, s2, s3 = scales[n0], scales[n1], scales[n2], scales[n3]
        w1, w2, w3 = s1 * (n1 > n0), s2 * (n2 > n1), s3 * (n3 > n2)
        t0 = t1 = t2 = t3 = q0 = q1 = q2 = q3 = 0.0
        m0, m1, m2, m3 = r0[0], r1[0], r2[0], r3[0]
        for k in range(Index(len(sums))):
            a, b, c, d = np.float64(r0[k]), np.float64(r1[k]), np.float64(r2[k]), np.float64(r3[k])
            t0, t1, t2, t3 = t0 + a, t1 + b, t2 + c, t3 + d
            q0, q1, q2, q3 = q0 + a * a, q1 + b * b, q2 + c * c, q3 + d * d
            m0, m1 = _larger(m0, r0[k]), _larger(m1, r1[k])
            m2, m3 = _larger(m2, r2[k]), _larger(m3, r3[k])
            sums[k] += a * s0 + b * w1 + c * w2 + d * w3
            top = _larger(_larger(a * s0, b * s1), _larger(c * s2, d * s3))
            maxima[k] = _larger(maxima[k], top)
        for n, total, squares, largest in (
            (n0, t0, q0, m0),
            (n1, t1, q1, m1),
            (n2, t2, q2, m2),
            (n3, t3, q3, m3),
        ):
            figures[n, TOTAL], figures[n, SQUARES], figures[n, LARGEST] = total, squares, largest
            everything += total
    return bool(np.isfinite(everything))
