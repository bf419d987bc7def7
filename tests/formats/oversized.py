"""Small files that claim more than the limits allow, and a check that they are refused cheaply.

``python -m tests.formats.oversized FOLDER`` prints each refusal's seconds, under a memory cap.
"""

import json
import re
import shutil
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

import napari_mspix as nm
from tests.images import mspix_parts, random_cube, save_packed, write_mspix
from tests.released.record import HERE

HEADROOM_BYTES = 2**30


def write_claims(folder):
    cube, mz = random_cube()
    huge = {"image_height_pixels": 10**6, "image_width_pixels": 10**6}
    write_mspix(folder / "pixels.mspix", cube, mz, **huge)
    write_mspix(folder / "nesting.mspix", cube, mz, deep=json.loads("[" * 200 + "]" * 200))

    def packed(name, dataset, shape, chunks):
        with h5py.File(save_packed(folder / name, *mspix_parts(cube, mz)), "a") as file:
            del file[dataset]
            file.create_dataset(dataset, shape, "u1", chunks=chunks, compression="gzip")

    packed("metadata.mspix", "meta", (10**10,), (10**6,))
    packed("chunk.mspix", "indices", (3 * 10**9,), (3 * 10**9,))
    with h5py.File(folder / "channels.h5", "w") as file:
        file.create_dataset("peaks", (2, 2, 10**9), "f4", chunks=(1, 1, 1000))
        file.create_dataset("mz", (10**9,), "f8", chunks=(1000,))
    with h5py.File(folder / "cube.h5", "w") as file:
        group = file.create_group("entry_0/data_0")
        group["format"], group["mz"] = [b"full_cube"], mz
        group.create_dataset("data_0", (10**6, 10**6, len(mz)), "f4", chunks=(4, 4, 4))
    (folder / "pixels.csv").write_text("1000000,1000000,23.0\n0,0,1\n")

    text = (HERE / "0.1.0" / "imzml.imzML").read_text("utf-8")
    laughs = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    for name, changed in {
        "grid": re.sub(r'(max count of pixels [xy]" value=)"\d+"', r'\1"1000000"', text),
        "length": re.sub(r'(external array length" value=)"\d+"', r'\1"9000000000"', text),
        "entities": text.replace(
            "<mzML", f'<!DOCTYPE a [<!ENTITY e0 "a">{laughs}]><mzML a="&e11;"'
        ),
        "deep": text.replace("<run", "<a>" * 5000 + "</a>" * 5000 + "<run"),
    }.items():
        assert changed != text
        (folder / f"{name}.imzML").write_text(changed, "utf-8")
        shutil.copy(HERE / "0.1.0" / "imzml.ibd", folder / f"{name}.ibd")
    with h5py.File(shutil.copy(HERE / "0.1.0" / "mzmlb.mzMLb", folder / "xml.mzMLb"), "a") as file:
        del file["mzML"]
        xml = file.create_dataset("mzML", (10**12,), "i1", chunks=(10**6,), compression="gzip")
        xml.attrs["version"] = np.bytes_("mzMLb 1.0")


def time_refusals(folder):
    """Return how long each file takes to refuse; raise if one opens, or runs out of memory."""
    import resource

    nm.open(HERE / "0.1.0" / "imzml.imzML").close()  # start the threads and the compiler first
    cap = psutil.Process().memory_info().vms + HEADROOM_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    seconds = {}
    for path in sorted(path for path in folder.iterdir() if path.suffix != ".ibd"):
        start, message = time.perf_counter(), "it opened"
        try:
            nm.open(path).close()
        except nm.MassImageError as error:
            message = str(error)
        assert path.stem in message, f"{path.name}: {message}"
        assert "not enough memory" not in message, message
        seconds[path.name] = time.perf_counter() - start
    return seconds


if __name__ == "__main__":
    write_claims(Path(sys.argv[1]))
    print(json.dumps(time_refusals(Path(sys.argv[1]))))
