import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_mspix.engine import cache
from napari_mspix.engine.cache import mapped
from napari_mspix.model.data.fingerprint import Fingerprint

ARRAYS = {"a": np.arange(7, dtype="u1"), "none": np.empty(0), "text": np.array("é"), "b": np.eye(3)}


@pytest.mark.parametrize("least", [0, 2**21], ids=["mapped", "read"])
def test_arrays_are_made_once_and_again_after_any_damage(tmp_path, monkeypatch, least):
    monkeypatch.setattr(mapped, "_WORTH_MAPPING", least)
    (source := tmp_path / "source").write_text("")
    entry, calls = cache.Entry(Fingerprint.of([source]), source), []

    def check():
        found = entry.mapped("x", lambda: calls.append(1) or ARRAYS)
        for name, array in ARRAYS.items():
            assert_array_equal(found[name], array, strict=True)
            assert found[name].flags.aligned

    check()
    check()
    sound = entry.find("x.arrays").read_bytes()
    assert len(calls) == 1
    damaged = [sound[:n] + bytes([sound[n] ^ 1]) + sound[n + 1 :] for n in range(0, len(sound), 3)]
    for data in [*damaged, b"", sound[:-1]]:
        entry.find("x.arrays").write_bytes(data)
        check()
    assert len(calls) == len(damaged) + 3
