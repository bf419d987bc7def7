"""Count, on simulated standards, the intervals that hold the truth, and the warnings.

Run it as ``python -m benchmarks.amounts_trials [TRIALS]``.
"""

import sys

import numpy as np

from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings
from tests.analysis.spots import LEVELS, covered, spot_table

#: A spot's scatter: constant, as of counts, and as a share. The first two are in amounts at 1.
SCATTERS = {
    "constant": (0.05, 0, 0),
    "counts": (0.01, 0.06, 0),
    "5%": (0.01, 0, 0.05),
    "all three": (0.03, 0.03, 0.04),
}


def tables(trials: int) -> None:
    print("scatter, weights, spots: held at low, middle, top | blanks detected | warned: bend, 20%")
    for title, scatter in SCATTERS.items():
        for weights, replicates in (("1/x", 1), ("1/x", 3), ("1/x^2", 1)):
            rng, rows = np.random.default_rng(1), []
            for _ in range(trials):
                table, amounts = spot_table(rng, np.repeat(LEVELS, replicates), scatter)
                truth = np.repeat([0, 2, 12, 80], 10)
                with recorded_warnings() as said:
                    curve = analysis.fit_standards(table, amounts, weights)
                    found = curve.quantify(spot_table(rng, truth, scatter)[0])
                held = ((found["ci_low"] < truth) & (truth < found["ci_high"])).to_numpy()
                rows.append([
                    *held.reshape(4, -1).mean(axis=1)[1:],
                    (found["status"][:10] != "below LOD").mean(),
                    *(any(word in text for text in said) for word in ("bends", "20%")),
                    curve.loq < 100,
                ])  # fmt: skip
            print(title, weights, len(amounts), *(f"{x:.1%}" for x in np.mean(rows, axis=0)))


def bends(trials: int) -> None:
    for loss in (0.1, 0.2, 0.35, 0.5):
        for replicates in (1, 3):
            rng, rows = np.random.default_rng(2), []
            for _ in range(trials):
                known = np.repeat(LEVELS, replicates)
                table, amounts = spot_table(rng, known, SCATTERS["all three"], loss)
                with recorded_warnings() as said:
                    analysis.fit_standards(table, amounts)
                rows.append([any("bends" in text for text in said), bool(said)])
            bent, warned = np.mean(rows, axis=0)
            print(f"top {loss:.0%} low, {len(known)} spots: bend {bent:.1%}, any {warned:.1%}")


def images(trials: int) -> None:
    for is_ratio in (True, False):
        rows = np.array([covered(seed, is_ratio) for seed in range(trials)])
        print(f"images, internal standard {is_ratio}: held {rows.mean():.1%}", rows.mean(axis=0))


def groups(trials: int) -> None:
    """Two groups of four that do not differ, with amounts about the limit of detection."""
    names = dict(zip("abcdefgh", "xxxxyyyy", strict=True))
    for level in (0, 0.5, 1, 2):
        rng, found = np.random.default_rng(3), []
        for _ in range(trials):
            with recorded_warnings():
                curve = analysis.fit_standards(*spot_table(rng, LEVELS, SCATTERS["all three"]))
                truth = level * curve.lod * rng.lognormal(0, 0.3, len(names))
                table = spot_table(rng, truth, SCATTERS["all three"])[0]
                table = table.assign(section=list(names), roi="all", name="drug", mz=300.0)
                found.append(analysis.compare_groups(curve.quantify(table), names)["p"][0] < 0.05)
        print(f"no difference, at {level} × LOD: p < 0.05 in {np.mean(found):.1%}")


if __name__ == "__main__":
    for part in (tables, bends, images, groups):
        part(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
