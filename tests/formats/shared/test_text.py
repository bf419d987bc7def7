import json

import numpy as np
import pytest

from napari_mspix.formats.shared.text import to_json


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_long_array_keeps_every_digit_in_strict_ascii_json(dtype):
    bits = np.random.default_rng(0).bytes(50_000 * np.dtype(dtype).itemsize)
    with np.errstate(invalid="ignore"):
        values = np.append(np.frombuffer(bits, dtype), np.array([np.inf, 3, -0.0], dtype))
        listed = [x if np.isfinite(x) else None for x in values.tolist()]
        text = to_json({"µ": [np.nan, "é"], "axis": values, 7: {}})
    assert text.isascii()
    found = json.loads(text, parse_constant=pytest.fail)
    assert repr(found) == repr({"µ": [None, "é"], "axis": listed, "7": {}})
