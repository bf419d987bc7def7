"""How an array of m/z or intensities is stored, and how to get its values back."""

import lzma
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import imagecodecs
import numpy as np

from napari_mspix.formats.mzml import numpress
from napari_mspix.formats.mzml.markup import Param
from napari_mspix.formats.mzml.prediction import restored
from napari_mspix.model.arrays import Array, DType, native_dtype
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES

#: Each number type's accession and name.
NUMBER_TYPES = {
    "<f4": ("MS:1000521", "32-bit float"),
    "<f8": ("MS:1000523", "64-bit float"),
    "<i4": ("MS:1000519", "32-bit integer"),
    "<i8": ("MS:1000522", "64-bit integer"),
    "<f2": ("MS:1000520", "16-bit float"),
    "<i2": ("IMS:1100001", "16-bit integer"),
    "<i1": ("IMS:1100000", "8-bit integer"),
}
_TYPES = {term: code for code, terms in NUMBER_TYPES.items() for term in terms}
_TYPES |= {"IMS:1000141": "<i4", "IMS:1000142": "<i8"}
_STEPS = {
    "MS:1000576": {},
    "MS:1000574": {"compression": "zlib"},
    "MS:1003780": {"compression": "zstd"},
    "MS:1002312": {"numpress": "linear"},
    "MS:1002313": {"numpress": "pic"},
    "MS:1002314": {"numpress": "slof"},
    "MS:1002746": {"numpress": "linear", "compression": "zlib"},
    "MS:1002747": {"numpress": "pic", "compression": "zlib"},
    "MS:1002748": {"numpress": "slof", "compression": "zlib"},
    "MS:1003088": {"compression": "zlib"},
    "MS:1003089": {"prediction": "delta", "compression": "zlib"},
    "MS:1003090": {"prediction": "linear", "compression": "zlib"},
    **{f"IMS:100500{n}": {"compression": name} for n, name in enumerate(("xz", "lz4", "zstd"), 1)},
    **{
        f"IMS:{1005004 + 3 * row + column}": {"numpress": scheme, "compression": name}
        for row, name in enumerate(("xz", "lz4", "zstd", "zlib"))
        for column, scheme in enumerate(("linear", "pic", "slof"))
    },
    # mzMLb 0.6 has names without accessions.
    "delta prediction": {"prediction": "delta"},
    "linear prediction": {"prediction": "linear"},
}
_LZ4_FRAME = b"\x04\x22\x4d\x18"


@dataclass(frozen=True)
class Encoding:
    """What a ``binaryDataArray`` says of itself. Empty text means none.

    Attributes
    ----------
    types
        The number types that it may have: two where accession and name disagree, or where
        it gives none. The size of its bytes then decides.
    dataset
        Where it is in an mzMLb file.
    inline
        Whether it is in the XML, as base64.
    """

    types: Sequence[str]
    compression: str = ""
    numpress: str = ""
    prediction: str = ""
    dataset: str = ""
    inline: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the stored bytes are the values."""
        return not (self.compression or self.numpress or self.prediction)

    @property
    def dtype(self) -> DType:
        """The type of the values, once `types` is settled."""
        return native_dtype(np.float64 if self.numpress else self.types[0])

    def settled(self, n_bytes: int, length: int) -> "Encoding":
        """Return the encoding with the first type in which `length` values take `n_bytes`."""
        for code in self.types:
            if np.dtype(code).itemsize * length == n_bytes:
                return replace(self, types=(code,))
        raise EntryError(f"an array has {n_bytes:,} bytes for {length:,} values")

    def expand(self, data: bytes, length: int) -> bytes:
        """Undo the compression of `length` values; of any number, if that is not positive."""
        if not self.compression or not data:
            return data
        most = (
            min(8 * length + 16, MAX_DECOMPRESSED_BYTES) if length > 0 else MAX_DECOMPRESSED_BYTES
        )
        try:
            if self.compression == "zstd":
                return bytes(imagecodecs.zstd_decode(data, out=most))
            if self.compression == "lz4":  # a bare block, as jimzMLParser writes, or a frame
                is_frame = data.startswith(_LZ4_FRAME)
                decode = imagecodecs.lz4f_decode if is_frame else imagecodecs.lz4_decode
                return bytes(decode(data, out=min(most, 255 * len(data) + 16)))
            is_xz = self.compression == "xz"
            inflater = lzma.LZMADecompressor(memlimit=2**30) if is_xz else zlib.decompressobj()
            expanded = inflater.decompress(data, most + 1)
        except (zlib.error, lzma.LZMAError, RuntimeError, ValueError):
            raise EntryError("a compressed array cannot be decoded") from None
        if not inflater.eof:
            raise EntryError("a compressed array is cut short or longer than it says")
        return expanded

    def decode(self, data: bytes, length: int) -> Array:
        """Return the values in stored bytes: `length` of them, unless that is not positive."""
        data = self.expand(data, length)
        if self.numpress:
            values = numpress.decode(self.numpress, data)
            if 0 < length != len(values):
                raise EntryError(f"an array has {len(values):,} values instead of {length:,}")
            return values
        if length <= 0:
            length = len(data) // np.dtype(self.types[0]).itemsize
        return self.restore(np.frombuffer(data, self.settled(len(data), length).types[0]))

    def restore(self, stored: Array) -> Array:
        """Return the values for stored numbers, in a native type."""
        values = stored.astype(native_dtype(stored.dtype), copy=False)
        return restored(values, self.prediction) if self.prediction else values


def read_encoding(terms: Sequence[Param], dataset: str, inline: bool, path: Path) -> Encoding:
    """Return the encoding that an array's parameters describe."""
    types = [_TYPES[key] for term in terms for key in (term.accession, term.name) if key in _TYPES]
    steps: dict[str, str] = {}
    for term in terms:
        step = _STEPS.get(term.accession or term.name)
        if step is None and term.accession and "compression" in term.name.lower():
            raise MassImageError(
                f"{path}: its arrays use {term.name} ({term.accession}), which is not supported; "
                "convert it again with zlib or no compression."
            )
        # In mzMLb, zlib is the HDF5 filter, unless it comes in one term with Numpress.
        filtered = bool(dataset) and "numpress" not in (step or {})
        steps |= {k: v for k, v in (step or {}).items() if not (filtered and k == "compression")}
    candidates = tuple(dict.fromkeys(types)) or ("<f4", "<f8")
    return Encoding(candidates, dataset=dataset, inline=inline, **steps)
