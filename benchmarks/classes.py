"""Seeded trials of `classify` on studies whose truth is known: ``python -m benchmarks.classes``.

Each study has labelled subjects, and ten more that show the true accuracy.
"""

import argparse
from dataclasses import dataclass

import numpy as np

import napari_mspix as nm
from napari_mspix.analysis.decomposition.classifying import classify
from napari_mspix.model.errors import recorded_warnings

N_PLANTED = 5


@dataclass(frozen=True)
class Trial:
    """An experiment. Scatters are standard deviations of each ion's logarithm.

    Attributes
    ----------
    fold
        How much stronger the first `N_PLANTED` ions are in the second class.
    is_paired
        Whether each section has both classes. If not, every `every`-th subject is of the second.
    regions
        The scatter between a subject's two regions, which has nothing to do with their classes.
    counts
        The mean number of ions in a pixel; None for intensities that are not counts.
    """

    fold: float = 1.0
    is_paired: bool = True
    n_subjects: int = 6
    repeats: int = 1
    every: int = 2
    subjects: float = 0.15
    sections: float = 0.1
    regions: float = 0.05
    gain: float = 0.15
    counts: float | None = None
    n_ions: int = 40
    n_new: int = 10
    side: int = 12

    def study(self, seed: int) -> tuple[nm.MassImage, np.ndarray, np.ndarray, dict[str, str]]:
        """Return a study, its true classes, those that are labelled, and the sections' subjects."""
        random, n = np.random.default_rng(seed), self.n_ions
        levels = random.lognormal(0, 1, n)
        levels[:N_PLANTED] = random.lognormal(0.5, 0.3, N_PLANTED)
        levels *= (self.counts or 1e5) / levels.sum()
        folds = np.where(np.arange(n) < N_PLANTED, self.fold, 1) ** np.array([[0], [1]])
        images, truths, subjects = {}, {}, {}
        for subject in range(self.n_subjects + self.n_new):
            own = levels * folds * random.lognormal(0, self.subjects, n)
            own *= random.lognormal(0, self.regions, (2, n))
            is_new = subject >= self.n_subjects
            for repeat in range(1 if is_new else self.repeats):
                shape = self.side, int(self.side * random.uniform(0.7, 2))
                truth = np.full(shape, int(subject % (2 if is_new else self.every) == 0))
                if self.is_paired:
                    truth[:] = np.arange(shape[1]) >= shape[1] * random.uniform(0.3, 0.8)
                cube = own[truth] * random.lognormal(0, self.sections, n)
                cube *= random.lognormal(0, 0.3, cube.shape) * random.lognormal(0, self.gain)
                cube *= random.lognormal(0, 0.15, (*shape, 1))
                cube = random.poisson(cube).astype("u2") if self.counts else cube.astype("f4")
                name = f"{'new' if is_new else 'old'} {subject}.{repeat}"
                images[name] = nm.MassImage.from_array(cube, 100.0 + np.arange(n))
                truths[name], subjects[name] = truth + 1, str(subject)
        study = nm.combine(images)
        truth, labels = np.zeros((2, *study.shape), np.uint8)
        for name, region in study.sections.items():
            truth[region.slices] = truths[name]
            labels[region.slices] = truths[name] * name.startswith("old")
        return study, truth, labels, subjects

    @property
    def windows(self) -> list[nm.Window]:
        return [nm.Window.around(100 + n, da=0.1) for n in range(self.n_ions)]

    def run(self, seed: int, with_subjects: bool = True) -> dict[str, float]:
        """Follow the defaults, and return what was reported beside what is true."""
        study, truth, labels, subjects = self.study(seed)
        with study, recorded_warnings() as notes:
            classes = classify(study, labels, self.windows, subjects if with_subjects else None)
            new = [box.slices for name, box in study.sections.items() if name.startswith("new")]
            found = {"reported": classes.balanced_accuracy, "warned": float(bool(notes))}
            if new:
                painted, sure = classes.labels().compute(), classes.probability().compute()
                parts = [(k, box, truth[box] == k) for box in new for k in (1, 2)]
                figures = [
                    [np.mean(painted[box][own] == k), np.mean(np.nan_to_num(sure[box][own]))]
                    for k, box, own in parts
                    if own.any()
                ]
                found["true"], found["sure"] = np.mean(figures, axis=0)
        ions = classes.markers.query("segment == 2")["mz"].to_numpy().round() - 100
        is_false = ions >= N_PLANTED * (self.fold != 1)
        found["any false"], found["false"] = (
            float(is_false.any()),
            is_false.sum() / max(len(ions), 1),
        )
        return found | {"leading": (~is_false[:N_PLANTED]).sum() / N_PLANTED}


NO_DIFFERENCE = {
    "both in 6 sections": Trial(n_new=0),
    "both in 3 sections": Trial(n_new=0, n_subjects=3),
    "both in 3, regions unlike": Trial(n_new=0, n_subjects=3, regions=0.3),
    "3 sections against 3": Trial(n_new=0, is_paired=False),
    "4 against 4": Trial(n_new=0, is_paired=False, n_subjects=8),
    "3 against 6": Trial(n_new=0, is_paired=False, n_subjects=9, every=3),
    "8 against 8": Trial(n_new=0, is_paired=False, n_subjects=16),
    "4 against 4, 3 sections each": Trial(n_new=0, is_paired=False, n_subjects=8, repeats=3),
    "both in 6, 20 counts": Trial(n_new=0, counts=20),
}
DIFFERENCE = {
    "1.5-fold, both in 6 sections": Trial(1.5),
    "2-fold, both in 3 sections": Trial(2, n_subjects=3),
    "1.5-fold, both in 4, 3 sections each": Trial(1.5, n_subjects=4, repeats=3),
    "2-fold, 5 against 5, 2 sections each": Trial(2, False, 10, 2),
    "2-fold, both in 6, 20 counts": Trial(2, counts=20),
    "2-fold, both in 6, 3 counts": Trial(2, counts=3, side=32),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.classes", description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    for name, trial in (NO_DIFFERENCE | DIFFERENCE).items():
        runs = [trial.run(seed) for seed in range(seeds)]
        columns = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        figures = [f"{key} {values.mean():.3f}" for key, values in columns.items()]
        figures[0] += f" ± {columns['reported'].std() / seeds**0.5:.3f}"
        if trial.n_new:
            figures.append(f"off by {np.abs(columns['reported'] - columns['true']).mean():.3f}")
        print(f"{name}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
