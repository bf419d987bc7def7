"""Flight time to m/z: ``(a (t - t0))²``, less a polynomial in t that is flat beyond two limits."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.compiler import kernel
from napari_mspix.formats.masshunter import folders
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

FILES = PER_SCAN, DEFAULTS = ("MSMassCal.bin", "DefaultMassCal.xml")
_ROWS_START = 72
#: The values are a, t0, the two limits and six coefficients.
_ROW = np.dtype([("count", "<i4"), ("values", "<f8", 10)])
_MAX_POWER = 30


@dataclass(frozen=True)
class TofPolynomial:
    """`values` are those of a `_ROW`; the set bits of `powers` are the coefficients' powers."""

    values: tuple[float, ...]
    powers: int

    def mz(self, times: Array) -> Array:
        """Return the m/z of flight times, in ns."""
        slope, delay, low, high, *coefficients = self.values
        powers = [power for power in range(self.powers.bit_length()) if self.powers >> power & 1]
        polynomial = np.zeros(self.powers.bit_length())
        for power, coefficient in zip(powers, coefficients, strict=False):
            polynomial[power] = coefficient
        out = np.array(times, dtype=np.float64)
        _calibrate(out, slope, delay, low, high, polynomial)
        return out


class Calibrations:
    """Each scan's own calibration if the run stores them, or else the default that it names."""

    def __init__(self, run: Path) -> None:
        self._run = run
        self._defaults: dict[int, TofPolynomial] = {}
        for path in folders.existing(run, DEFAULTS):
            self._defaults = _read_defaults(path)
        self._rows = np.empty(0, _ROW)
        for path in folders.existing(run, PER_SCAN):
            n_rows = max(path.stat().st_size - _ROWS_START, 0) // _ROW.itemsize
            self._rows = np.fromfile(path, _ROW, n_rows, offset=_ROWS_START)
            if not np.isin(self._rows["count"], (0, 10)).all():
                raise MassImageError(f"{path}: it does not hold ten values for each scan.")

    def covers(self, scans: Array) -> Array:
        """Return whether the calibration of each scan was written before the run ended."""
        return scans < len(self._rows) if len(self._rows) else np.ones(len(scans), bool)

    @property
    def lacks_powers(self) -> bool:
        """Whether there are polynomials that cannot be applied without the defaults."""
        return not self._defaults and bool(self._rows["values"][:, 4:].any())

    def of(self, scan: int, identifier: int) -> TofPolynomial:
        """Return the calibration of a record, given its place and its ``CalibrationID``."""
        default = self._defaults.get(identifier)
        if not identifier and len(self._defaults) == 1:
            [default] = self._defaults.values()
        if len(self._rows) and (default or not self._defaults):
            values = tuple(self._rows["values"][scan].tolist())
            return TofPolynomial(values, default.powers if default else 0)
        if default is None:
            raise MassImageError(
                f"{self._run}: calibration {identifier} is not in AcqData/{DEFAULTS}, so flight "
                "times cannot be turned into m/z; the copy may be incomplete."
            )
        return default


def _read_defaults(path: Path) -> dict[int, TofPolynomial]:
    defaults = {}
    for item in folders.read_xml(path).iter("DefaultCalibration"):
        values, powers = [0.0] * 10, 0
        for step in item.iter("Step"):
            formula = folders.text_of(step, "CalibrationFormula")
            given = [folders.number(value.text, "Value", path) for value in step.iter("Value")]
            if formula == "Traditional" and len(given) in (0, 2):
                values[: len(given)] = given
            elif formula == "Polynomial" and len(given) <= 8:
                values[2 : 2 + len(given)] = given
                powers = int(folders.number_of(step, "ValueUseFlags", path))
            else:
                raise MassImageError(
                    f"{path}: a {formula!r:.40} calibration of {len(given)} values is not known."
                )
        if not 0 <= powers < 2**_MAX_POWER:
            raise MassImageError(f"{path}: its ValueUseFlags are out of range.")
        identifier = folders.number(item.get("DefaultCalibrationID"), "DefaultCalibrationID", path)
        defaults[int(identifier)] = TofPolynomial(tuple(values), powers)
    return defaults


@kernel
def _calibrate(
    times: Array, slope: float, delay: float, low: float, high: float, polynomial: Array
) -> None:
    # One power at a time, over a piece that stays in the cache, so that the loops vectorise.
    clipped, correction = np.empty(512), np.empty(512)
    for start in range(0, len(times), 512):
        piece = times[start : start + 512]
        for point in range(len(piece)):
            clipped[point], correction[point] = min(max(piece[point], low), high), 0.0
        for coefficient in polynomial[::-1]:
            for point in range(len(piece)):
                correction[point] = correction[point] * clipped[point] + coefficient
        for point in range(len(piece)):
            piece[point] = (slope * (piece[point] - delay)) ** 2 - correction[point]
