"""Which samples are of which group, subject and batch, as a linear model."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from napari_mspix.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Design:
    """Each sample's group, subject and batch, as numbers. A sample is a section, or an ROI in one.

    The samples of one subject in one group are a *unit*, and only units count as replicates.
    """

    n_groups: int
    groups: Array
    subjects: Array
    batches: Array

    @classmethod
    def of(cls, *columns: Sequence[Hashable]) -> Self:
        """Take the samples' groups, subjects and batches. Each is numbered as it first comes."""
        groups, subjects, batches = map(_numbered, columns)
        return cls(int(groups.max()) + 1, groups, subjects, batches)

    def take(self, samples: Array) -> "Design":
        if samples.all():  # so that what is worked out serves every ROI
            return self
        return Design(
            self.n_groups, *(x[samples] for x in (self.groups, self.subjects, self.batches))
        )

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self.n_groups), 2))

    @cached_property
    def contrasts(self) -> Array:
        """For each pair, the groups' weights in its second less its first."""
        firsts, seconds = np.transpose(self.pairs)
        return np.asarray(np.eye(self.n_groups)[seconds] - np.eye(self.n_groups)[firsts])

    @cached_property
    def averaging(self) -> Array:
        """What takes the samples' values to the units' means, as (samples, units)."""
        members = _indicators(self.subjects * self.n_groups + self.groups)
        return np.asarray(members / members.sum(axis=0))

    @cached_property
    def membership(self) -> Array:
        """Whether each unit is in each group, as (units, groups)."""
        return np.asarray(self.averaging.T @ np.eye(self.n_groups)[self.groups] > 0.5)

    @cached_property
    def groups_per_subject(self) -> Array:
        return np.asarray((_indicators(self.subjects).T @ _indicators(self.groups) > 0).sum(axis=1))

    @cached_property
    def is_paired(self) -> bool:
        return bool((self.groups_per_subject > 1).any())

    @cached_property
    def nuisance(self) -> Array:
        """The model's columns for the batches and, if it is paired, the subjects."""
        terms = [self.batches, *[self.subjects] * self.is_paired]
        return np.asarray(self.averaging.T @ np.hstack([_indicators(term) for term in terms]))

    @cached_property
    def solver(self) -> tuple[Array, Array]:
        """What takes the units' values to each pair's difference, and to the residuals.

        The first is NaN for a pair whose difference cannot be told from the `nuisance`.
        """
        model = np.hstack([self.membership, self.nuisance])
        inverse = np.linalg.pinv(model, rcond=1e-10)
        weights = self.contrasts @ inverse[: self.n_groups]
        wanted = np.pad(self.contrasts, ((0, 0), (0, model.shape[1] - self.n_groups)))
        weights[np.abs(weights @ model - wanted).max(axis=1) > 1e-7] = np.nan
        return weights.T, np.eye(len(model)) - model @ inverse

    def of_pair(self, pair: tuple[int, int]) -> tuple[Array, "Design"]:
        """Return which samples are in two of the groups, and the design of those alone."""
        own = np.isin(self.groups, pair)
        is_second = (self.groups[own] == pair[1]).astype(int)
        return own, Design(2, is_second, self.subjects[own], self.batches[own])


def _numbered(names: Iterable[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(name, len(numbers)) for name in names], int)


def _indicators(numbers: Array) -> Array:
    return np.asarray(numbers[:, None] == np.unique(numbers), float)
