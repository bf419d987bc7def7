"""Shrinkage LDA, and how well it does on subjects that it has not seen.

A *unit* is what is held out whole: a subject, a section or a block. A *sample* is one class in one
section or block. Classes weigh alike, as do a class's units and a unit's samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from napari_mspix.analysis.decomposition.fitting import one_thread, project
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress, report

#: Ledoit and Wolf's estimate takes pixels for independent, and so would hardly shrink at all.
SHRINKAGE = 0.3
_MAX_FOLDS = 10
_FITTED_CELLS = 20_000
#: A cell is unlike its class if it is this many times as far off, squared, or that many times as
#: weak, as all but a twentieth of the held-out ones.
_FAR, _WEAK, _TAIL = 2.0, 3.0, 0.05


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Linear scores, and each class's centre. A class that was not seen scores -inf."""

    weights: Array
    offsets: Array
    centers: Array
    units: Array

    def judge(self, rows: Array) -> tuple[Array, Array]:
        """Return the scores, and each row's distance from the class that wins and its weakness.

        The distance is the mean square in `units`, and the weakness minus the signal.
        """
        scores = project(rows, self.weights) + self.offsets
        return scores, self.oddness(rows, scores.argmax(axis=1))

    def oddness(self, rows: Array, classes: Array) -> Array:
        off = self.centers[classes]
        off -= rows
        off /= self.units
        distances = np.einsum("ij,ij->i", off, off) / rows.shape[1]
        return np.column_stack([distances, -np.einsum("ij,ij->i", rows, rows)])


@dataclass(frozen=True, eq=False)
class Lessons:
    """Scaled rows, each with its class, its unit and its sample, all numbered from 0."""

    rows: Array
    classes: Array
    units: Array
    samples: Array

    @cached_property
    def has(self) -> Array:
        """Whether each unit has each class."""
        found = np.zeros((self.units.max() + 1, self.classes.max() + 1), bool)
        found[self.units, self.classes] = True
        return found

    @cached_property
    def shares(self) -> Array:
        """Each cell's share of its class in its unit."""
        shares = 1 / np.bincount(self.samples)[self.samples]
        groups = self.units * self.has.shape[1] + self.classes
        return np.asarray(shares / np.bincount(groups, shares)[groups])

    def weights(self, units: Array) -> Array:
        """Return each cell's share of its class, among some units."""
        counts = self.has[units].sum(axis=0).clip(1)
        return np.asarray(self.shares * units[self.units] / counts[self.classes])

    def fit(self, units: Array) -> Discriminant:
        """Learn from some units, and from nothing else: not even the scale of an ion."""
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        weights, seen = self.weights(units), np.asarray(self.has[units].any(axis=0))
        centers = project(weights * (self.classes == np.arange(len(seen))[:, None]), self.rows.T)
        # scikit-learn takes no weights, so each cell is repeated by its own.
        order = np.flatnonzero(weights)
        order = order[np.argsort(self.samples[order], kind="stable")]
        count, ends = min(4 * len(order), _FITTED_CELLS), weights[order].cumsum()
        taken = order[ends.searchsorted((np.arange(count) + 0.5) / count * ends[-1])]
        rows, classes = self.rows[taken], self.classes[taken]
        spread = np.sqrt(np.square(rows - centers[classes]).mean(axis=0))
        # Where nothing varies within a class, any difference between classes is decisive.
        spread = np.maximum(spread, 1e-3 * centers.max(axis=0))
        spread[spread == 0] = np.median(spread[spread > 0]) if spread.any() else 1
        slopes, offsets = np.zeros(centers.shape), np.where(seen, 0, -np.inf)
        if seen.sum() > 1:
            middle = centers[seen].mean(axis=0)
            rows = (rows - middle) / spread
            rows[::2, 0] += 1e-6  # classes without any scatter would have no covariance to shrink
            priors = np.full(seen.sum(), 1 / seen.sum())
            with one_thread():
                model = LinearDiscriminantAnalysis("lsqr", SHRINKAGE, priors).fit(rows, classes)
            own = model.classes_[-len(model.coef_) :]  # of two classes, the first scores 0
            slopes[own] = model.coef_ / spread
            offsets[own] = model.intercept_ - slopes[own] @ middle
        # In its own deviations, a rare ion would make an outlier of each cell that has it.
        return Discriminant(slopes, offsets, centers, spread + np.median(spread))

    def folds(self, seed: int) -> Iterator[Array]:
        """Yield the units to hold out. Each fold has every class, if that leaves enough to learn.

        A model leans away from the class of which it has seen less. If only that class were held
        out, the accuracy would be too low; with all of them, what one loses another gains.
        """
        has, seen = self.has, set()
        order = np.random.default_rng(seed).permutation(len(has))
        order = order[np.lexsort(has[order].T)]
        uses, n_folds = np.zeros(len(has)), min(len(has), _MAX_FOLDS)
        dealt = []
        for some in (order[number::n_folds] for number in range(n_folds)):
            takes_a_class = (has[some].sum(axis=0) == has.sum(axis=0)).any()
            dealt += list(some[:, None]) if takes_a_class else [some]
        for number, some in enumerate(dealt):
            held = np.isin(np.arange(len(has)), some)
            for wanted in np.argsort(has.sum(axis=0), kind="stable"):
                if not has[held, wanted].any():
                    is_spare = ~(has & (has[~held].sum(axis=0) < 2)).any(axis=1)
                    turn = np.roll(order, -number)
                    if len(spare := turn[(has[:, wanted] & is_spare)[turn]]):
                        still_lacking = (~has[spare] & ~has[held].any(axis=0)).sum(axis=1)
                        chosen = spare[np.lexsort((uses[spare], still_lacking))[0]]
                        held[chosen], uses[chosen] = True, uses[chosen] + 1
            if held.tobytes() not in seen and not held.all():
                seen.add(held.tobytes())
                yield held


@dataclass(frozen=True, eq=False)
class Validation:
    """What the held-out units showed.

    Attributes
    ----------
    confusion
        The share of each class that was painted as each; NaN for one that could not be held out.
    recalls
        The share that was painted right, as (units, classes); NaN where it was not tested.
    limits
        For each class, the greatest distance and weakness at which a cell is still painted as it.
    trust
        What to multiply the scores by, for probabilities that held true; NaN if none was tested.
    is_even
        Whether every fold had every class.
    """

    confusion: Array
    recalls: Array
    limits: Array
    trust: float
    is_even: bool

    @classmethod
    def of(cls, lessons: Lessons, whole: Discriminant, seed: int, progress: Progress) -> Self:
        """Hold out each fold. `whole` is the model of all units."""
        has, folds, parts = lessons.has, list(lessons.folds(seed)), []
        n_classes = has.shape[1]
        for done, held in enumerate(folds, start=1):
            model, weights = lessons.fit(~held), lessons.weights(held)
            cells = np.flatnonzero(weights * np.isfinite(model.offsets)[lessons.classes])
            rows = lessons.rows[cells]
            own = model.oddness(rows, lessons.classes[cells])
            parts.append((cells, weights[cells], *model.judge(rows), own))
            report(progress, done, len(folds))
        cells, weights, scores, oddness, own = map(np.concatenate, zip(*parts, strict=True))
        classes, units = lessons.classes[cells], lessons.units[cells]
        totals, limits = np.bincount(classes, weights, n_classes), np.zeros((n_classes, 2))
        for number, total in enumerate(totals):
            values, shares = own[classes == number], weights[classes == number]
            if not total:  # only the cells that were learnt from can say how far they scatter
                mine = np.flatnonzero(lessons.classes == number)
                values = whole.oddness(lessons.rows[mine], lessons.classes[mine])
                shares = lessons.shares[mine]
            for side, column in enumerate(values.T):
                order = np.argsort(column)
                at = shares[order].cumsum().searchsorted((1 - _TAIL) * shares.sum())
                limits[number, side] = column[order[at]]
        limits = np.column_stack([_FAR * limits[:, 0].clip(0.1), limits[:, 1] / _WEAK])

        painted = scores.argmax(axis=1)
        kept = weights * (oddness <= limits[painted]).all(axis=1)
        confusion, (right, tested) = np.zeros((n_classes,) * 2), np.zeros((2, *has.shape))
        np.add.at(confusion, (classes, painted), kept)
        np.add.at(right, (units, classes), kept * (painted == classes))
        np.add.at(tested, (units, classes), weights)
        with np.errstate(invalid="ignore", divide="ignore"):
            confusion, recalls = confusion / totals[:, None], right / tested
        trust = _trust(scores, classes, weights / totals[classes]) if totals.all() else np.nan
        is_even = all(has[held].any(axis=0).all() for held in folds)
        return cls(confusion, recalls, limits, trust, is_even)

    @property
    def accuracy(self) -> float:
        return float(self.confusion.diagonal().mean())

    def could_be_chance(self) -> bool:
        """Return whether the accuracy is within the units' scatter of chance, at 5%, one-sided."""
        from scipy import special, stats

        has = np.isfinite(self.recalls)
        (n_units, n_classes), counts = has.shape, has.sum(axis=0)
        # The best of the ways to deal the classes' names is right, however little it means.
        kinds = np.unique(has, axis=0, return_counts=True)[1]
        logs = special.gammaln([n_units + 1, *(kinds + 1), *(has.sum(axis=1) + 1)])
        ways = logs[0] - logs[1 : len(kinds) + 1].sum() + logs[len(kinds) + 1 :].sum()
        ways -= special.gammaln(np.unique(counts, return_counts=True)[1] + 1).sum()
        if ways < np.log(3 if has.all() else 20):
            return True
        df = max(n_units - min(len(kinds), n_classes), 1)
        pulls = np.nansum((self.recalls - np.nanmean(self.recalls, axis=0)) / counts, axis=1)
        variance = np.square(pulls / n_classes).sum() * n_units / df
        # Folds share what they learn from, which doubles it; and a few units may agree by luck.
        variance = 2 * (variance + 1 / (4 * n_classes * has.sum() * (df + 1)))
        return bool(self.accuracy - 1 / n_classes < stats.t.isf(0.05, df + 1) * np.sqrt(variance))


def _trust(scores: Array, classes: Array, weights: Array) -> float:
    """Return the factor, at most 1, that makes the held-out cells' true classes likeliest."""
    from scipy import optimize, special

    def loss(log: float) -> float:
        logs = special.log_softmax(np.exp(log) * scores, axis=1)
        return float(-(weights * logs[np.arange(len(classes)), classes]).sum())

    options = {"bounds": (-12, 0), "method": "bounded", "options": {"xatol": 0.01}}
    return float(np.exp(optimize.minimize_scalar(loss, **options).x))
