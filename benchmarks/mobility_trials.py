"""Studies of isomers in which no ion differs, and the groups were measured on different days.

    python -m benchmarks.mobility_trials [FIRST_SEED] [SHIFT_PERCENT ...]

For each shift of 1/K0 between the days, it counts the studies with a warning, and those with a
finding.
"""

import contextlib
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings
from tests.isomers import Planted, write_run

N_STUDIES, N_SECTIONS, SHAPE = 20, 8, (8, 10)
#: Between sections of one day, 1/K0 scatters by this share, and each ion's amount by this.
_JITTER, _BIOLOGY = 0.0004, 0.1


def trial(seed: int, shift: float, folder: Path) -> tuple[bool, bool, int]:
    """Return whether there was a warning, and a finding; and how many of 10 pairs were split."""
    random, ions = np.random.default_rng(seed), []
    for number, sample in enumerate(range(100, 3900, 190)):
        mobility, rate = random.uniform(1.1, 1.9), 10 ** random.uniform(1, 1.7)
        ions.append((sample, mobility, rate))
        ions += [(sample, 1.03 * mobility, rate * 10 ** random.uniform(-0.6, 0.6))] * (number % 2)
    with contextlib.ExitStack() as stack:
        images, groups = {}, {}
        for number in range(N_SECTIONS):
            groups[name := f"s{number}"] = "ab"[number % 2]
            moved = 1 + shift * (number % 2) + random.normal(0, _JITTER)
            planted = [
                Planted(
                    sample, mobility * moved, np.full(SHAPE, rate * random.lognormal(0, _BIOLOGY))
                )
                for sample, mobility, rate in ions
            ]
            path = write_run(folder / f"{name}.d", planted, [seed, number], noise=500).path
            images[name] = stack.enter_context(nm.open(path))
        study = nm.combine(images)
        with recorded_warnings() as warnings:
            peaks = analysis.find_peaks(study.spectrum())
            tests = analysis.compare_groups(analysis.roi_table(study, None, peaks), groups)
    n_split = len({peak.window.low for peak in peaks if peak.window.mobility})
    return any("1/K0" in text for text in warnings), bool((tests["q"] < 0.05).any()), n_split


def main(first: str = "0", *shifts: str) -> None:
    for percent in map(float, shifts or (0, 0.1, 0.2, 0.5, 1)):
        counts = Counter()
        for seed in range(int(first), int(first) + N_STUDIES):
            with tempfile.TemporaryDirectory() as folder:
                is_warned, has_finding, n_split = trial(seed, percent / 100, Path(folder))
            counts.update(warned=is_warned, findings=has_finding, split=n_split)
            counts.update(unwarned_findings=has_finding and not is_warned)
        print(f"{percent}%, of {N_STUDIES} studies:", {k: int(n) for k, n in counts.items()})


if __name__ == "__main__":
    main(*sys.argv[1:])
