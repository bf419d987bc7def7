"""An array as a value: it compares by content, never changes, and goes into JSON."""

import base64
import math
import zlib
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.limits import MAX_DECOMPRESSED_BYTES


class FrozenArray:
    """A copy of an array of numbers."""

    def __init__(self, values: Array) -> None:
        self.values = frozen(np.array(values))
        self._checksum = zlib.crc32(self.values.data)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenArray) or other._checksum != self._checksum:
            return False
        return other is self or np.array_equal(other.values, self.values, equal_nan=True)

    def __hash__(self) -> int:
        return self._checksum

    def __repr__(self) -> str:
        return f"<{self.values.size:,} values>"

    def to_json(self) -> dict[str, Any]:
        values = self.values.astype(self.values.dtype.newbyteorder("<"), copy=False)
        text = base64.b64encode(zlib.compress(values.data, 1)).decode()
        return {"type": values.dtype.str, "shape": list(values.shape), "zlib": text}

    @classmethod
    def from_json(cls, record: Any) -> "FrozenArray":
        try:
            dtype, shape = np.dtype(record["type"]), tuple(record["shape"])
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "iuf" or not 0 < size <= MAX_DECOMPRESSED_BYTES:
                raise ValueError("its type or size is impossible")
            data = zlib.decompressobj().decompress(base64.b64decode(record["zlib"]), size + 1)
            return cls(np.frombuffer(data, dtype).reshape(shape))
        except (KeyError, TypeError, zlib.error) as error:
            raise ValueError(f"this is no stored array ({error})") from None

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_plain_validator_function(cls.from_json)
