"""How often a laser log's delay and gas blank are wrong: ``python -m benchmarks.laser_trials``."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import napari_mspix as nm
from napari_mspix.engine import cache
from napari_mspix.model.errors import recorded_warnings
from tests.formats.laser.runs import GAS, Raster, Run, even

KINDS = ("tissue to the edges", "tissue on glass", "on glass, with standards", "glass gives sodium")


def simulated(kind: str, seed: int) -> Run:
    """Return a patchy tissue, with any direction, speed of sweeps, washout and gaps."""
    random = np.random.default_rng(seed)
    n_lines, phases = int(random.integers(10, 40)), random.uniform(0, 6, (2, 3))
    way = str(random.choice(["right", "left", "down", "up", "right back", "down back"]))
    sides = (20 * n_lines, 800) if way.startswith(("down", "up")) else (800, 20 * n_lines)
    level, (middle, radius) = 10 ** random.uniform(3.5, 6), random.uniform([0.4, 0.3], [0.7, 0.4])

    def tissue(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        patches = np.sin(x[:, None] / 47 + phases[0]) * np.sin(y[:, None] / 61 + phases[1])
        values = level * np.exp(1.5 * patches) * [1, 0.3, 0.02]
        is_on = np.hypot(x / sides[0] - middle, y / sides[1] - 0.5) < min(radius, 0.95 - middle)
        glass = [level / 3 * (kind == KINDS[3]), 0, 0]
        return values if kind == KINDS[0] else np.where(is_on[:, None], values, glass)

    standard = [Raster("Gel", even(level * 10 ** random.uniform(-0.5, 0.5)), 3, 400)]
    standard *= kind == KINDS[2]
    return Run(
        [*standard, Raster("Tissue", tissue, n_lines, 800, way), *standard],
        delay=random.uniform(3, 40),
        sweep=random.choice([0.02, 0.07, 0.2, 0.35]),
        washout=random.choice([0.005, 0.05, 0.2]),
        gap=random.choice([1, 3, 8]),
        jitter=random.choice([0, 0.2]),
        noise=True,
        seed=seed,
    )


def trial(run: Run, folder: Path) -> tuple[bool, bool, bool]:
    """Return whether it warned, the delay is over a pixel out, and the blank is over 10% out."""
    with recorded_warnings() as said, nm.open(run.write(folder)[0]) as image:
        facts = image.source.info.facts
    error = abs(facts.laser_delay_s - run.delay - run.washout * np.log(2))
    sodium = facts.ablation.gas["Na23"]
    return bool(said), error > max(0.2, run.sweep), bool((abs(sodium / GAS[0] - 1) > 0.1).any())


def main(n_trials: int) -> None:
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            found = [trial(simulated(kind, seed), Path(folder)) for seed in range(n_trials)]
        warned, late, blank = np.transpose(found)
        print(
            f"{kind}: of {n_trials}, {warned.sum()} warned; {late.sum()} delays were over a pixel "
            f"out, {(late & ~warned).sum()} of them without a warning; {blank.sum()} blanks were "
            f"over 10% out, {(blank & ~warned).sum()} without a warning."
        )
    cache.clear()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
