"""The test that a document asks for, as the arguments of `compare_groups`."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from napari_mspix import analysis
from napari_mspix.exports.description import some_of
from napari_mspix.exports.figures.comparisons import SIGNIFICANT
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.model.mz.ion import Ion
from napari_mspix.session.measuring import Measured, roi_names
from napari_mspix.work.document import Document
from napari_mspix.work.sheets import Sheet

#: With this many ions or more, most can be taken to be unchanged.
SCALED_IONS = 30


@dataclass(frozen=True)
class GroupTest:
    """`roi` is the one that is looked at. Tested `against` another, it needs no groups."""

    sheet: Sheet
    scale: Literal["median"] | None
    roi: str
    against: str | None = None

    @classmethod
    def of(cls, document: Document, sections: Collection[str], ions: Sequence[Ion]) -> Self:
        settings, named = document.settings, roi_names(document)
        names = {roi.key: name for name, roi in named.items() if roi}
        usual, standards = next(iter(named)), document.standards.keys & names.keys()
        if standards and settings.table_roi is None:  # a whole slide's mean would include those
            usual = next((name for key, name in names.items() if key not in standards), usual)
        roi, against = (
            names.get(settings.table_roi or "", usual),
            names.get(settings.against or ""),
        )
        is_long = sum(not is_ratio(ion.window) for ion in ions) >= SCALED_IONS
        is_scaled = settings.scale == "median" or (settings.scale == "auto" and is_long)
        sheet = document.sheet.of(sections)._replace(groups=document.ordered_groups(sections))
        return cls(
            sheet,
            "median" if is_scaled else None,
            roi,
            against if roi not in (against, next(iter(named))) else None,
        )

    @property
    def groups(self) -> dict[str, str]:
        """Those of the sections, or of the two ROIs."""
        return (
            {name: name for name in (self.against, self.roi)} if self.against else self.sheet.groups
        )

    @property
    def is_possible(self) -> bool:
        return len(set(self.groups.values())) > 1

    @property
    def options(self) -> dict[str, Any]:
        """The arguments after ``groups`` that are not at their defaults."""
        given = {
            "subjects": self.sheet.subjects,
            "batches": self.sheet.batches,
            "scale": self.scale,
        }
        return {name: value for name, value in given.items() if value}

    def check(self) -> None:
        if not self.groups:
            raise MassImageError("A test needs sections in two groups; type them under Samples.")

    def run(self, measured: Measured, in_all: bool = False) -> DataFrame:
        """Test the `roi`, or all. The result's notes have its warnings."""
        self.check()
        table = measured.figures.table(only=None if in_all else (self.roi, self.against))
        with recorded_warnings():
            tests = analysis.compare_groups(table, self.groups, **self.options)
        names = [s.name for s in measured.figures.sections if s.name not in self.groups]
        if names and not self.against:
            left_out = f"sections without a group were left out ({some_of(names)})."
            tests.attrs["warnings"] = [*tests.attrs["warnings"], left_out]
        return tests

    def labelled(self, measured: Measured) -> DataFrame:
        """Return the whole table, with the columns of the sample sheet that there are."""
        table = measured.figures.table()
        for title, column in reversed(self.columns.items()):
            table.insert(1, title, table["section"].map(column).fillna(""))
        return table

    @property
    def columns(self) -> dict[str, dict[str, str]]:
        pairs = zip(("group", "subject", "batch"), self.sheet, strict=True)
        return {title: column for title, column in pairs if column}


def pair_of(tests: DataFrame, number: int) -> DataFrame:
    """Return the rows of one pair of groups, with those two as its ``attrs["groups"]``."""
    pairs = list(itertools.combinations(tests.attrs["groups"], 2))
    rows = tests.iloc[number % len(pairs) :: len(pairs)]
    rows.attrs["groups"] = pairs[number % len(pairs)]
    return rows


def verdict(pair: DataFrame) -> str:
    """Say what the tests of one pair in one ROI found, and on how many subjects."""
    (first, second), q = pair.attrs["groups"], pair["q"].dropna()
    if not len(q):
        return f"{second} over {first}."
    samples = [row for rows in pair.attrs["samples"].values() for row in rows]
    unit = (
        "subjects"
        if any(section != subject for section, _, _, subject, _ in samples)
        else "sections"
    )
    sizes = f"{pair['n_second'].max()} and {pair['n_first'].max()} {unit}"
    text = (
        f"{second} over {first}: {(q < SIGNIFICANT).sum():,} of {len(q):,} with q < {SIGNIFICANT}"
    )
    text += f", from {sizes}{', paired' * pair.attrs['paired']}."
    scales = [np.mean([row[-1] for row in samples if row[2] == group]) for group in (first, second)]
    fold = 2 ** (scales[1] - scales[0])
    return text + f" Scaling took out a common factor of {fold:.2f}." * (not 0.8 < fold < 1.25)
