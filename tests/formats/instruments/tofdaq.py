"""TOFWERK files, laid out as TofDAQ does."""

import h5py
import numpy as np

_TABLE = [
    ("label", "S64"),
    ("mass", "<f4"),
    ("lower integration limit", "<f4"),
    ("upper integration limit", "<f4"),
]


def write(path, peaks, data=None, *, events=None, mz=None, times=None, period_ns=1000, **more):
    """`peaks` are (label, mass, half-width). With `view_mm`, it is of a FIB-SIMS."""
    with h5py.File(path, "w") as file:
        file.attrs["TofDAQ Version"], file.attrs["IonMode"] = [1.99], np.bytes_("positive")
        file.attrs["NbrWaveforms"], file.attrs["NbrBlocks"] = [more.get("waveforms", 1)], [1]
        file.attrs["NbrWrites"] = [999]
        recording = "".join(f"Ch{n + 1}Record={int(n < more.get('copies', 1))}\n" for n in range(4))
        file.attrs["Configuration File Contents"] = np.bytes_(f"[TOFParameter]\n{recording}")
        rows = [(label, mass, mass - half, mass + half) for label, mass, half in peaks]
        file["PeakData/PeakTable"] = np.array(rows, _TABLE)
        file.create_group("TimingData").attrs["TofPeriod"] = [period_ns]
        full = file.create_group("FullSpectra")
        full.attrs["SampleInterval"], full.attrs["ClockPeriod"] = [8e-10], [8e-10 / 64]
        if data is not None:
            file.create_dataset("PeakData/PeakData", data=data, dtype="f4", compression="gzip")
        if events is not None:
            full["MassAxis"] = np.asarray(mz, "f4")
            kind, packing = h5py.vlen_dtype("u4"), more.get("packing", {})
            lists = full.create_dataset("EventList", events.shape[:3], kind, **packing)
            for voxel in np.ndindex(lists.shape):
                samples = np.repeat(np.arange(events.shape[3]), events[voxel])
                lists[voxel] = np.tile(64 * samples + samples % 64, more.get("copies", 1))
        if times is not None:
            file["TimingData/BufTimes"] = times
        if "view_mm" in more:
            file.create_group("FIBParams").attrs["ViewField"] = more["view_mm"]
    return path
