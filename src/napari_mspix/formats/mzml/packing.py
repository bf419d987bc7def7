"""How the mzMLb writer stores the m/z arrays, or the intensity arrays, and says so."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.formats.mzml import document, numpress
from napari_mspix.formats.mzml.document import term, user_param
from napari_mspix.formats.mzml.prediction import predicted, restored, truncated
from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import check_choice

_ACCESSIONS = {"mz": "MS_1000514", "intensity": "MS_1000515"}
_PREDICTIONS = {"delta": "MS:1003089", "linear": "MS:1003090"}
_NUMPRESS = {
    "linear": ("MS:1002312", "MS-Numpress linear prediction compression"),
    "pic": ("MS:1002313", "MS-Numpress positive integer compression"),
    "slof": ("MS:1002314", "MS-Numpress short logged float compression"),
}


@dataclass(frozen=True)
class Packing:
    """`name` is ``"mz"`` or ``"intensity"``, and `dtype` that of the values."""

    name: str
    dtype: DType
    truncation: int
    prediction: str | None
    numpress: str | None

    def __post_init__(self) -> None:
        is_mz = self.name == "mz"
        check_choice(
            "prediction" if is_mz else "intensity_prediction", self.prediction, _PREDICTIONS
        )
        check_choice(
            f"{self.name}_numpress", self.numpress, ["linear"] if is_mz else ["pic", "slof"]
        )
        bits = np.finfo(self.dtype).nmant
        if not -1 <= self.truncation <= bits:
            raise MassImageError(
                f"{self.name}_truncation runs from -1 to {bits} for these values, "
                f"not {self.truncation}."
            )
        if self.numpress and (self.prediction or self.truncation):
            raise MassImageError(f"{self.name}_numpress takes neither prediction nor truncation.")

    @property
    def dataset(self) -> str:
        plain = "double" if self.dtype.itemsize == 8 else "float"
        suffix = f"numpress_{self.numpress}" if self.numpress else plain
        return f"spectrum_{_ACCESSIONS[self.name]}_{suffix}"

    @property
    def stored_dtype(self) -> DType:
        return np.dtype("V1") if self.numpress else self.dtype

    def pack(self, values: Array) -> Array:
        if self.numpress:
            try:
                return np.frombuffer(numpress.encode(self.numpress, values), self.stored_dtype)
            except ValueError as error:
                raise MassImageError(f"{error}; leave out {self.name}_numpress.") from None
        values = truncated(values, self.truncation)
        return predicted(values, self.prediction) if self.prediction else values

    def loss(self, values: Array, stored: Array) -> float:
        """Return the largest share by which prediction changed any value."""
        if not self.prediction:
            return 0.0
        wanted = truncated(values, self.truncation)
        change = np.abs(restored(stored, self.prediction) - wanted)
        return float((change[wanted != 0] / np.abs(wanted[wanted != 0])).max(initial=0))

    def terms(self, version: str, is_compressed: bool) -> str:
        """Return an array's terms, with places for its `fields`.

        They are spelled out, since not every reader follows a group's reference here.
        """
        if self.numpress:
            packed = term(*_NUMPRESS[self.numpress])
        elif self.prediction and version != "0.6":
            name = f"truncation, {self.prediction} prediction and zlib compression"
            packed = term(_PREDICTIONS[self.prediction], name)
        elif is_compressed:
            packed = term("MS:1000574", "zlib compression")
        else:
            packed = term("MS:1000576", "no compression")
        place = {"HDF5 dataset": self.dataset, "offset": "%d", "array length": "%d"}
        if version == "0.6":  # which had no accessions for these yet
            links = [user_param(f"{self.prediction} prediction", "")] if self.prediction else []
            links += [
                user_param(f"external {k.removeprefix('HDF5 ')}", v) for k, v in place.items()
            ]
            links += [user_param("external encoded length", "%d")] if self.numpress else []
        else:
            numbered = enumerate(place.items(), start=1)
            links = [
                term(f"MS:100284{n}", f"external {key}", value) for n, (key, value) in numbered
            ]
        return document.array_terms(self.name, self.dtype) + packed + "".join(links)

    def fields(self, version: str, offset: int, length: int, stored: int) -> tuple[int, ...]:
        """Return an array's ``encodedLength``, and then the values for its `terms`."""
        if version == "0.6":
            return 0, offset, length, *[stored] * bool(self.numpress)
        return stored * bool(self.numpress), offset, length
