"""Which ions differ between groups of sections. The subject is the unit, never the pixel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from napari_mspix.analysis.amounts.curves import ABOVE, BELOW_LOD
from napari_mspix.analysis.statistics import pitfalls
from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.analysis.statistics.moderation import adjusted, by_gaps, moderated_tests
from napari_mspix.analysis.statistics.sample_means import FEW_IONS, SampleMeans
from napari_mspix.exports.description import counted, some_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.mz.ion import WINDOW_ENDS

_KEYS = ["roi", "name", "mz"]
_FIGURES = ("mean", "sd", "detected", "n_pixels", "lod")
_FIRST = ["log2_fold_change", "p", "q"]
_LAST = ["n_first", "n_second", "mean_first", "mean_second", "ci_low", "ci_high"]
_STATUSES = {
    BELOW_LOD: "are below the LOD, and count as the LOD: a fold change from them is too small, "
    "and an ion that is always below it is not tested.",
    ABOVE: "are above the highest standard, so their fold change may be wrong; add a higher one.",
}


@checked
def compare_groups(
    table: DataFrame,
    groups: Mapping[str, Any],
    subjects: Mapping[str, Any] | None = None,
    batches: Mapping[str, Any] | None = None,
    scale: Literal["median"] | None = None,
) -> DataFrame:
    """Return a row for each ROI name and ion of a `roi_table`, with limma's moderated t-test.

    The columns are ``roi``, ``name``, ``mz``, ``log2_fold_change`` (the second group over the
    first), ``p``, ``q``, and the table's ``window``, ``low`` and ``high``. Then come each group's
    number of subjects and their mean, as ``n_first`` and so on, and the fold change's 95% interval,
    ``ci_low`` to ``ci_high``. The test is on the log₂ of each section's mean. Its prior and the
    Benjamini-Hochberg ``q`` go by the ions of one ROI.

    With three groups or more there is a row for each pair too, named in ``first`` and ``second``.
    ``p_any`` and ``q_any`` are of the F test that any group differs.

    A mean of zero counts as the table's detection limit, and what was not measured is left out.
    Amounts are tested in the place of signals, and one below its curve's LOD counts as that.
    Whatever may make the result misleading gives a warning, and a line in ``attrs["notes"]``.

    Parameters
    ----------
    groups
        Each section's group. The first is the reference. Sections that are not named, or whose
        group is None, are left out. To compare ROIs of the same sections instead, paired, give
        each ROI's group.
    subjects
        Each section's animal or patient. Sections of one subject in one group are averaged, and a
        subject in several groups is paired. By default each section is a subject.
    batches
        Each section's slide or day, whose effect is taken out.
    scale
        ``"median"`` first removes each section's median log ratio over the ions. That is right
        if most ions do not change.

    Examples
    --------
    >>> compare_groups(table, {"a": "wt", "b": "wt", "c": "ko", "d": "ko"})  # doctest: +SKIP
    >>> compare_groups(table, {"stroma": "stroma", "tumour": "tumour"})  # doctest: +SKIP
    """
    rows = _checked_table(table)
    samples = _Samples.of(rows, groups, subjects, batches)
    rows, places = samples.rows_of(rows)
    # Two windows may have the same name and m/z.
    repeat = rows.groupby([places, *_KEYS], dropna=False, sort=False).cumcount()
    ions = rows.groupby([*_KEYS, repeat], dropna=False, sort=False).ngroup().to_numpy()
    firsts = rows.iloc[np.unique(ions, return_index=True)[1]].reset_index(drop=True)
    used = [name for name in ("window", *WINDOW_ENDS) if name in rows]
    if used:  # tables of separate files may have been joined
        agree = (rows[used].groupby(ions).nunique(dropna=False) == 1).all(axis=1)
    is_ratio = _are_ratios(firsts).to_numpy()

    design, findings = samples.design, _Findings(samples, len(firsts), scale)
    for roi, own in rows.groupby("roi", dropna=False, sort=False).indices.items():
        present, numbers = np.unique(ions[own], return_inverse=True)
        arrays = np.full((5, len(present), len(design.groups)), np.nan)
        for array, name in zip(arrays, _FIGURES, strict=True):
            array[numbers, places[own]] = (
                rows[name].to_numpy(float)[own] if name in rows else np.nan
            )
        means = SampleMeans(is_ratio[present], *arrays)
        findings.add_statuses(str(roi), rows.iloc[own])
        findings.add(str(roi), present, firsts["name"].to_numpy()[present], means)

    def spread(frame: DataFrame) -> DataFrame:
        return frame.loc[frame.index.repeat(len(design.pairs))].reset_index(drop=True)

    result, is_pair = spread(firsts[_KEYS]), design.n_groups == 2
    if not is_pair:
        for title, side in zip(("first", "second"), np.transpose(design.pairs), strict=True):
            result[title] = [samples.names[group] for group in side] * len(firsts)
    result = result.assign(**{name: findings.columns[name].ravel() for name in _FIRST})
    if used:
        result[used] = spread(firsts[used].where(agree))
    last = _LAST + ["p_any", "q_any"] * (not is_pair)
    result = result.assign(**{name: findings.columns[name].ravel() for name in last})
    notes = list(dict.fromkeys([*table.attrs.get("notes", ()), *findings.notes()]))
    result.attrs = table.attrs | {
        "groups": tuple(map(str, samples.names)),
        "notes": notes,
        "scale": scale,
        "paired": design.is_paired,
        "samples": findings.tested,
    }
    about = f"{samples.names[1]} against {samples.names[0]}" if is_pair else "The groups"
    for note in notes:
        warn(about, note)
    return result


def tested_means(table: DataFrame, tests: DataFrame, roi: str) -> DataFrame:
    """Return a table's rows as one ROI's `tests` took them: scaled, with group and subject."""
    import pandas as pd

    columns = ["section", "roi", "group", "subject", "scale"]
    samples = pd.DataFrame(tests.attrs["samples"].get(roi, []), columns=columns)
    own = _checked_table(table).drop(columns=columns[2:], errors="ignore")
    rows = samples.merge(own.astype({"section": str, "roi": str}), on=columns[:2])
    rows["mean"] /= 2 ** rows.pop("scale").where(~_are_ratios(rows), 0)
    return rows


def _are_ratios(rows: DataFrame) -> Any:
    """Return which rows are ratios or amounts, which are on no scale with the others."""
    found = rows["mz"].isna() & rows.get("window", rows["name"]).astype(str).str.contains(" / ")
    return found | rows["lod"].notna() if "lod" in rows else found


def _checked_table(table: DataFrame) -> DataFrame:
    import pandas as pd  # it is slow to import

    if isinstance(table, pd.DataFrame):  # a saved one says in its headings how it was normalised
        saved = (name for name in table.columns if str(name).startswith(("mean / ", "sd / ")))
        table = table.rename(columns={} if "mean" in table else {x: x.split()[0] for x in saved})
    if not isinstance(table, pd.DataFrame) or {"section", "mean", *_KEYS} - set(table.columns):
        raise ArgumentError(
            "table must be a data frame as roi_table returns it, with the columns "
            f"{', '.join(('section', 'mean', *_KEYS))}."
        )
    table.attrs = {}
    if {"amount", "lod"} <= set(table.columns):
        is_plain = table["lod"].isna()
        table["mean"] = table["mean"].where(is_plain, table["amount"])
        if "detected" in table:  # an amount above zero is no count
            table["detected"] = table["detected"].where(is_plain)
    return table


@dataclass(frozen=True, eq=False)
class _Samples:
    """What is compared: sections or, where `rois` has any, those ROIs in each section."""

    names: list[Any]
    sections: list[Any]
    rois: list[Any]
    subjects: list[Any]
    design: Design
    has_subjects: bool
    notes: list[str]

    @classmethod
    def of(cls, table: DataFrame, *columns: Mapping[str, Any] | None) -> Self:
        given, subjects, batches = (
            {
                key: name
                for key, name in (column or {}).items()
                if name == name and name not in (None, "")
            }
            for column in columns
        )
        if len(names := list(dict.fromkeys(given.values()))) < 2:
            listed = f" ({names[0]})" if names else ""
            raise MassImageError(
                f"A comparison takes two groups or more, not {len(names)}{listed}."
            )
        known, sections, rois = dict.fromkeys(table["section"].unique()), list(given), []
        if unknown := [name for name in given if name not in known]:
            if set(given) - set(table["roi"].unique()):
                raise MassImageError(f"The table has no section {unknown[0]!r}.")
            sections, rois = [*known] * len(given), [roi for roi in given for _ in known]
        notes = []
        if batches and (lacking := [name for name in sections if name not in batches]):
            raise MassImageError(f"{lacking[0]} has no batch; give every section one, or none.")
        if subjects and (
            lacking := [name for name in dict.fromkeys(sections) if name not in subjects]
        ):
            notes.append(
                f"sections without a subject ({some_of(lacking)}) each count as their own."
            )
        design = Design.of(
            [given[name] for name in rois or sections],
            [(name in subjects, subjects.get(name, name)) for name in sections],
            [batches.get(name) for name in sections],
        )
        for pair, weight in zip(design.pairs, design.solver[0][0], strict=True):
            if np.isnan(weight) and np.isnan(design.of_pair(pair)[1].solver[0]).any():
                raise MassImageError(
                    f"Batch and group are confounded: {names[pair[0]]} and {names[pair[1]]} share "
                    "no batch, so a difference between them cannot be told apart from one between "
                    "the batches. Measure sections of both in one batch."
                )
        each = [subjects.get(name, name) for name in sections]
        return cls(names, sections, rois, each, design, bool(subjects or rois), notes)

    def rows_of(self, table: DataFrame) -> tuple[DataFrame, Array]:
        """Return the rows that are of a sample, and the number of that."""
        import pandas as pd

        if not self.rois:
            places = pd.Index(self.sections).get_indexer(table["section"])
        else:
            own = pd.MultiIndex.from_arrays([self.sections, self.rois])
            places = own.get_indexer(pd.MultiIndex.from_frame(table[["section", "roi"]]))
            table = table.assign(roi=" and ".join(map(str, dict.fromkeys(self.rois))))
        return table[places >= 0].reset_index(drop=True), places[places >= 0]


class _Findings:
    """Gathers the tests of each ROI, and what there is to say of them."""

    def __init__(self, samples: _Samples, n_ions: int, scale: str | None) -> None:
        self._samples, self._scale = samples, scale
        shape = n_ions, len(samples.design.pairs)
        self.columns = {
            name: np.zeros(shape, int) if name.startswith("n_") else np.full(shape, np.nan)
            for name in (*_FIRST, *_LAST, "p_any", "q_any")
        }
        #: By ROI: each sample's section, ROI, group, subject and log₂ scale.
        self.tested: dict[str, list[tuple[str, str, str, str, float]]] = {}
        #: The ROIs of which each sentence holds, and the ions that each group lacks.
        self._said: dict[str, list[str]] = {}
        self._lacking: dict[object, list[str]] = {}
        self._pitfalls: dict[str, str] = {}
        self._n_zeros = self._n_unseen = 0

    def add(self, roi: str, ions: Array, names: Array, means: SampleMeans) -> None:
        samples, design = self._samples, self._samples.design
        scales = means.median_scales(design) if self._scale else np.zeros(len(design.groups))
        logs = means.logs(scales)
        tests = moderated_tests(logs, design, means.counting_variances())
        sizes, centers = _by_group(means.mean / 2 ** (scales * ~means.is_ratio[:, None]), design)
        is_there = means.floored() > 0
        has = np.array([is_there[:, design.groups == k].any(1) for k in range(design.n_groups)]).T
        first, second = np.transpose(design.pairs)
        # Where a group lacks an ion, only the near end of the interval is known.
        beyond = np.select(
            [has[:, first] < has[:, second], has[:, first] > has[:, second]], [np.inf, -np.inf]
        )
        is_seen = has[:, first] | has[:, second]
        change, p = (np.where(is_seen, x, np.nan) for x in (tests.change, tests.p))
        found = {
            "log2_fold_change": change + beyond,
            "p": p,
            "q": adjusted(p),
            "n_first": sizes[:, first],
            "n_second": sizes[:, second],
            "mean_first": centers[:, first],
            "mean_second": centers[:, second],
            "ci_low": change - tests.margin + np.minimum(beyond, 0),
            "ci_high": change + tests.margin + np.maximum(beyond, 0),
            "p_any": tests.p_any[:, None],
            "q_any": adjusted(tests.p_any)[:, None],
        }
        for name, values in found.items():
            self.columns[name][ions] = values

        there = np.asarray(np.isfinite(means.mean).any(axis=0))
        self.tested[roi] = [
            (
                str(samples.sections[n]),
                str(samples.rois[n]) if samples.rois else roi,
                str(samples.names[design.groups[n]]),
                str(samples.subjects[n]),
                float(scales[n]),
            )
            for n in np.flatnonzero(there)
        ]
        for group, name in enumerate(samples.names):
            lacks = (sizes[:, group] > 0) & ~has[:, group] & np.isfinite(change).any(axis=1)
            self._lacking.setdefault(name, []).extend(map(str, names[lacks]))
        self._n_zeros += int(((means.floored() <= 0) & np.isfinite(logs)).sum())
        self._n_unseen += int(((means.floored() <= 0) & np.isnan(logs)).any(axis=1).sum())
        is_standard = not there.any() and not np.isnan(means.lod).all()  # it lies in no group
        for sentence in () if is_standard else self._about_samples(means, there):
            self._said.setdefault(sentence, []).append(roi)
        signs = {
            pitfalls.UNEVEN: not samples.rois
            and pitfalls.uneven_fill(means, design, tests, samples.names),
            pitfalls.TOGETHER: not self._scale
            and pitfalls.moving_together(means, design, tests, samples.names),
            pitfalls.ALIKE: not samples.has_subjects
            and pitfalls.look_alikes(means, design, samples.sections),
        }
        for kind, sentences in signs.items():
            for sentence in sentences if sentences and kind not in self._pitfalls else ():
                self._pitfalls[kind] = f"in {roi!r}, {sentence}"

    def add_statuses(self, roi: str, rows: DataFrame) -> None:
        for status, sentence in _STATUSES.items() if "status" in rows else ():
            if names := dict.fromkeys(rows["name"][rows["status"] == status].astype(str)):
                listed = some_of(names).replace("{", "{{").replace("}", "}}")
                self._said.setdefault(f"in {{}}, amounts of {listed} {sentence}", []).append(roi)

    def notes(self) -> Iterator[str]:
        yield from self._pitfalls.values()
        yield from (text.format(some_of(rois, repr)) for text, rois in self._said.items())
        yield from self._samples.notes
        if self._n_zeros:
            yield f"means of zero ({self._n_zeros:,}) count as the table's detection limit."
        if self._n_unseen:
            yield f"ions that no section has ({self._n_unseen:,}) were not tested."
        for group, names in self._lacking.items():
            if names:
                yield (
                    f"no section of {group} has {some_of(dict.fromkeys(names), repr)}, so the fold "
                    "change is infinite and p rests on the detection limit."
                )

    def _about_samples(self, means: SampleMeans, there: Array) -> Iterator[str]:
        """Yield sentences that have a place for the names of the ROIs."""
        design, unit = self._samples.design, "subject" if self._samples.has_subjects else "section"
        if not there.any() or (own := design.take(there)).membership.sum(axis=0).min() < 2:
            yield (
                f"a group has fewer than two {unit}s with {{}}, so there is no p: one {unit} "
                "cannot show how they vary, and its pixels are no replicates."
            )
            return
        if np.trace(own.solver[1]) < 0.5:
            yield "in {}, the subjects and batches leave no replicate, so there is no p."
        if not there.all():
            yield "sections without a pixel in {} were left out there."
        if (
            own.is_paired
            and design.n_groups == 2
            and (n := int((own.groups_per_subject == 1).sum()))
        ):
            yield f"the paired test in {{}} cannot use {counted(n, 'subject')} in only one group."
        if self._scale and (n := len(means.scaling_logs())) < FEW_IONS:
            yield (
                f"the scaling in {{}} rests on only {counted(n, 'ion')}, and hides any change that "
                "most of them share; take more ions, or do not scale."
            )


def _by_group(means: Array, design: Design) -> tuple[Array, Array]:
    """Return each group's number of units and the mean of their means, as (ions, groups)."""
    sizes, sums = np.zeros((2, len(means), design.n_groups))
    for ions, samples, own in by_gaps(means, design):
        sizes[ions] = own.membership.sum(axis=0)
        sums[ions] = means[ions][:, samples] @ own.averaging @ own.membership
    return sizes, sums / np.where(sizes > 0, sizes, np.nan)
