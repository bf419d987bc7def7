"""Seeded damage to valid files. Set NAPARI_MSPIX_DAMAGE_ROUNDS for a longer run."""

import os
import warnings

import numpy as np

import napari_mspix as nm

ROUNDS = int(os.environ.get("NAPARI_MSPIX_DAMAGE_ROUNDS", "60"))


def damaged(data, random):
    """Return bytes that are cut short, or have a few bytes changed, blanked or dropped."""
    data, start = bytearray(data), int(random.integers(len(data)))
    kind = random.integers(5)
    if kind == 0:
        del data[start:]
    elif kind == 1:
        for place in random.integers(len(data), size=random.integers(1, 4)):
            data[place] ^= 1 << int(random.integers(8))
    elif kind == 2:
        data[start : start + 4] = random.bytes(len(data[start : start + 4]))
    elif kind == 3:
        data[start : start + 8] = bytes([random.choice([0, 255, 57])]) * len(
            data[start : start + 8]
        )
    else:
        del data[start : start + int(random.integers(1, 9))]
    return bytes(data)


def assert_survives_damage(path, files=None, **options):
    """Damage one of `files` at a time: the image must then read, or raise naming its path."""
    files = files or (
        [path] if path.is_file() else sorted(p for p in path.rglob("*") if p.is_file())
    )
    refused = 0
    for seed in range(ROUNDS):
        file = files[seed % len(files)]
        original = file.read_bytes()
        file.write_bytes(damaged(original, np.random.default_rng(seed)))
        message = None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nm.MassImageWarning)
                with nm.open(path, **options) as image:
                    image.tic(2).compute()
                    image.spectrum(nm.Roi.rectangle((0, 0), (3, 3)), "max")
                    image.ion_image(nm.Window(image.mz[0], image.mz[0]))[:64, :64].compute()
        except nm.MassImageError as error:
            message = str(error)
        except Exception as error:
            error.add_note(f"after damage {seed} to {file.name}")
            raise
        assert message is None or str(path.parent) in message, f"damage {seed}: {message}"
        refused += message is not None
        file.write_bytes(original)
    assert refused, "no damage was noticed, so it probably hit the wrong files"
