"""The three MS-Numpress schemes."""

import math
import struct

import numpy as np

from napari_mspix.compiler import kernel
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError

_BROKEN = "a Numpress array cannot be decoded"


def decode(scheme: str, data: bytes) -> Array:
    """Return the float64 values of a ``"linear"``, ``"pic"`` or ``"slof"`` array."""
    if scheme == "pic" or not data:
        return _integers(np.frombuffer(data, np.uint8)).astype(np.uint32).astype(np.float64)
    if len(data) == 8:
        return np.empty(0)
    if len(data) < 8 or not 0 < (scale := struct.unpack_from(">d", data)[0]) < math.inf:
        raise EntryError(_BROKEN)
    with np.errstate(over="ignore"):
        if scheme == "slof" and len(data) % 2 == 0:
            return np.asarray(np.exp(np.frombuffer(data, "<u2", offset=8) / scale) - 1)
        if scheme == "linear" and (len(data) == 12 or len(data) >= 16):
            # Two whole values, and then each step's difference from the step before.
            start = np.frombuffer(data[8:16], "<u4").astype(np.int64)
            changes = _integers(np.frombuffer(data[16:], np.uint8))
            steps = np.cumsum(np.concatenate([np.diff(start), changes]))
            return np.asarray(np.cumsum(np.concatenate([start[:1], steps])) / scale)
    raise EntryError(_BROKEN)


def encode(scheme: str, values: Array) -> bytes:
    """Return the bytes of some values, as finely as the scheme allows, or raise ValueError."""
    x = values.astype(np.float64)
    if x.min() < 0 or (scheme == "pic" and x.max() >= 2**31 - 1):
        raise ValueError(f"Numpress {scheme} cannot hold values from {x.min():g} to {x.max():g}")
    if scheme == "pic":
        return bytes(_half_bytes(np.floor(x + 0.5).astype(np.int64)))
    if scheme == "slof":
        scale = math.floor(0xFFFF / max(math.log1p(x.max()), 1))
        return struct.pack(">d", scale) + bytes(np.rint(np.log1p(x) * scale).astype("<u2"))
    largest = max(x[:2].max(), np.ceil(np.abs(np.diff(x, 2)) + 1).max(initial=1))
    if not (scale := math.floor(0x7FFFFFFF / largest)):
        raise ValueError(f"Numpress linear cannot hold values up to {x.max():g}")
    whole = np.rint(x * scale).astype(np.int64)
    start = struct.pack(">d", scale) + bytes(whole[:2].astype("<u4"))
    return start + bytes(_half_bytes(np.diff(whole, 2)))


@kernel
def _half_bytes(numbers: Array) -> Array:
    """Pack 32-bit integers as `_integers` unpacks them."""
    out, position = np.zeros(5 * len(numbers), np.uint8), 0
    for number in numbers:
        fill, digits = (0, 0) if number >= 0 else (-1, 1)
        while digits < 8 and number >> 4 * digits != fill:
            digits += 1
        half = 8 - digits + (8 if fill and digits < 8 else 0)
        for digit in range(digits + 1):
            out[position >> 1] |= half << (0 if position & 1 else 4)
            half, position = number >> 4 * digit & 15, position + 1
    return out[: (position + 1) >> 1]


@kernel
def _integers(data: Array) -> Array:
    """Unpack 32-bit integers from half-bytes.

    The first counts the leading half-bytes that are left out: zeros up to 8, ones beyond.
    The others follow, lowest first.
    """
    end = 2 * len(data)
    out = np.empty(end, np.int32)
    position = count = 0
    while position < end:
        head = np.int64(data[position >> 1]) >> (0 if position & 1 else 4) & 15
        position += 1
        if head == 0 and position == end:  # padding to a whole byte
            break
        digits = 8 - head if head <= 8 else 16 - head
        if position + digits > end:
            raise EntryError(_BROKEN)
        value = 0 if head <= 8 else -1 << 4 * digits
        for digit in range(digits):
            value |= (np.int64(data[position >> 1]) >> (0 if position & 1 else 4) & 15) << 4 * digit
            position += 1
        out[count] = value
        count += 1
    return out[:count]
