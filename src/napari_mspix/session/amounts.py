"""The standard curves that a document asks for, and its ions in their units."""

import math
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from napari_mspix import analysis
from napari_mspix.analysis.amounts import units
from napari_mspix.analysis.amounts.curves import r_squared
from napari_mspix.analysis.statistics.roi_tables import RoiFigures
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.exports.description import counted
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.mz.combination import Combination, is_ratio, line_of, parts_of
from napari_mspix.model.mz.ion import Ion, Shown
from napari_mspix.model.mz.line import Line, spell_amount
from napari_mspix.model.progress import Progress
from napari_mspix.session.listing import Listing
from napari_mspix.work.document import Document, NamedRoi, distinct_name
from napari_mspix.work.sources import Sources

CURVES = "standard curves"
MAX_CURVES = 200

#: The last table of an image's standards and the last fits, each with its inputs. Pictures, tables
#: and figures all ask for them, from their own jobs.
_known = weakref.WeakKeyDictionary[MassImage, dict[str, tuple[object, Any]]]()


class Fit(NamedTuple):
    """A ticked ion, with the window that gives its amounts, or else why there is none."""

    ion: Ion
    window: Shown | None = None
    fault: str = ""

    @property
    def line(self) -> Line | None:
        return line_of(self.window)


@dataclass(frozen=True, eq=False)
class Quantifier:
    """`ions` are the ticked ones that get a curve, by their windows."""

    document: Document
    sources: Sources
    ions: dict[Shown, Ion]
    internal: Ion | None

    @classmethod
    def of(cls, document: Document, sources: Sources, listing: Listing) -> Self:
        standards, ions, internal = document.standards, [], None
        if standards.carried or standards.keys & {roi.key for roi in document.areas}:
            internal = standards.internal and listing.followed(standards.internal)
            ions = [
                ion
                for ion in candidates(listing)
                if ion.window != internal and ion.name not in standards.plain
            ]
        named = listing.ions_of([internal])[0] if internal else None
        return cls(document, sources, {ion.window: ion for ion in ions}, named)

    @property
    def image(self) -> MassImage:
        return self.sources.image(self.document.recipe)

    @cached_property
    def rois(self) -> dict[str, NamedRoi]:
        """The standards, by name."""
        keys = self.document.standards.keys
        return {name: roi for name, roi in named_areas(self.document).items() if roi.key in keys}

    @property
    def inputs(self) -> tuple[object, ...]:
        """All that the curves depend on, but for the image."""
        return (*self._read_from, self.document.standards) if self.ions else ()

    def signal(self, ion: Ion) -> Ion:
        """Return what an ion's curve is fitted to. A ratio keeps its own divisor."""
        if self.internal is None or is_ratio(ion.window):
            return ion
        ratio = Combination(parts_of(ion.window), parts_of(self.internal.window))
        return Ion(ion.name, math.nan, ratio)

    def options(self, ion: Ion) -> dict[str, Any]:
        """Return what `fit_standards` takes, after the table."""
        own, keys = self.document.standards, {roi.key: name for name, roi in self.rois.items()}
        amounts = {
            name: own.of(ion.name)[key] for key, name in keys.items() if key in own.of(ion.name)
        }
        found: dict[str, Any] = {"amounts": amounts, "weights": own.weights, "unit": own.unit}
        if units.is_whole_amount(own.unit):
            has_size = all(s.pixel_size_um for s in self.image.source.info.sections)
            found |= {"unit": f"{own.unit}/{'mm²' if has_size else 'pixel'}", "per_spot": own.unit}
            if own.thickness_um:
                found |= {"thickness_um": own.thickness_um, "density": own.density}
                found["unit"] = "nmol/g" if own.unit.endswith("mol") else "µg/g"
        left_out = [name for name in amounts if (ion.name, self.rois[name].key) in own.left_out]
        return found | ({"leave_out": left_out} if left_out else {})

    def fits(self, progress: Progress | None = None) -> dict[Shown, Fit]:
        """Return each ion's curve. Unless they are known, that reads the standards."""

        def fit_all() -> dict[Shown, Fit]:
            with recorded_warnings():  # each line has its own
                return {ion.window: self._fit(ion, progress) for ion in self.ions.values()}

        found: dict[Shown, Fit] = self._once("fits", self.inputs, fit_all) if self.ions else {}
        return found

    def quantified(self, ion: Ion, progress: Progress | None = None) -> Ion:
        """Return an ion in its unit if it has a curve, and otherwise as it is."""
        window = self.fits(progress)[ion.window].window if ion.window in self.ions else None
        return ion if window is None else Ion(ion.name, math.nan, window)

    def faults(self, ions: Sequence[Ion]) -> list[str]:
        """Say which of some ions stay intensities although they should not, and why."""
        fits = (self.fits()[ion.window] for ion in ions if ion.window in self.ions)
        return [f"{fit.ion.name} has no amounts. {fit.fault}" for fit in fits if fit.fault]

    def table(self, progress: Progress | None = None) -> DataFrame:
        """Return each curve's standards, with its line and its limits."""
        import pandas as pd  # it is slow to import

        parts, notes = [], list[str]()
        for fit in self.fits(progress).values():
            if line := fit.line:
                curve = analysis.Curve(line, fit.ion.name)
                names = "unit", "slope", "intercept", "r_squared", "lod", "loq"
                parts.append(curve.standards.assign(**{n: getattr(curve, n) for n in names}))
                parts[-1].insert(0, "name", fit.ion.name)
                notes += line.notes
        if not parts:
            raise MassImageError("There is no curve yet; type the standards' amounts first.")
        table = pd.concat(parts, ignore_index=True)
        table.attrs = {"notes": notes + self.faults(list(self.ions.values()))}
        return table

    def sentences(self) -> Iterator[str]:
        """Yield the methods text. Every warning is in it."""
        own, fits = self.document.standards, [fit for fit in self.fits().values() if fit.line]
        if fits:
            over = (
                f", as the ratio to the internal standard {self.internal.name},"
                if self.internal
                else ""
            )
            how = (
                f"weighted by {own.weights}; blanks only set the limits"
                if own.weights
                else "unweighted"
            )
            where = "" if self.rois else " The standards were measured in another run."
            yield (
                f"Amounts were read from a straight line ({how}) through the mean signal{over} of "
                f"each standard, without normalisation.{where}"
            )
            if units.is_whole_amount(own.unit):
                mass = f", for a section of {own.thickness_um:g} µm and {own.density:g} g/cm³"
                mass *= bool(own.thickness_um)
                yield f"Each spot's amount in {own.unit} was divided by its area{mass}."
            yield (
                "Errors and limits (α = 0.01) "
                + (
                    "follow from the standards' scatter about the line, allowing for its growth "
                    "with the amount."
                    if own.weights
                    else "follow DIN 32645."
                )
            )
            yield "Amounts outside a curve's range were marked, and not clipped."
        for fit in fits:
            line = fit.line
            assert line is not None
            lod, loq = (
                f"{spell_amount(x)} {line.unit}" if x < math.inf else "not reached"
                for x in (line.lod, line.loq)
            )
            out = ", ".join(dict.fromkeys(spot.roi for spot in line.spots if spot.is_left_out))
            levels = sorted(spot.amount for spot in line.used if spot.amount)
            blanks = len(line.used) - len(levels)
            listed = ", ".join(dict.fromkeys(map(spell_amount, levels)))
            beside = f", and {counted(blanks, 'blank')}" * bool(blanks)
            yield (
                f"The curve of {fit.ion.name} has {counted(len(levels), 'standard')} at {listed} "
                f"{line.unit}{beside} (slope {line.slope:.4g}, intercept "
                f"{line.intercept:.4g}, R² {r_squared(line):.4f}; LOD {lod}, LOQ {loq})"
                f"{f', after leaving out {out}' * bool(out)}."
            )
            yield from (f"Warning: {note}" for note in line.notes)
        yield from self.faults(list(self.ions.values()))

    @cached_property
    def _read_from(self) -> tuple[object, ...]:
        places = [
            (name, roi.parts or (self.document.layer(roi.layer).content, roi.label))
            for name, roi in self.rois.items()
        ]
        return places, [(i.name, i.window, self.signal(i).window) for i in self.ions.values()]

    def _once(self, name: str, inputs: object, compute: Any) -> Any:
        known = _known.setdefault(self.image, {})
        if (last := known.get(name)) is None or last[0] != inputs:
            last = known[name] = inputs, compute()
        return last[1]

    def _read(self, progress: Progress | None) -> DataFrame:
        rois = {name: self.sources.roi(self.document, roi) for name, roi in self.rois.items()}
        signals = list(map(self.signal, self.ions.values()))
        return RoiFigures.read(self.image, rois, signals, None, progress).table()

    def _fit(self, ion: Ion, progress: Progress | None) -> Fit:
        table: Any = self.rois and self._once(
            "table", self._read_from, lambda: self._read(progress)
        )
        try:
            if not self.rois:
                carried = (own for own in self.document.standards.carried if own.text == ion.name)
                window: Shown | None = next(carried, None)
            elif (options := self.options(ion))["amounts"]:
                rows = table.iloc[list(self.ions).index(ion.window) :: len(self.ions)]
                window = analysis.fit_standards(rows, **options).ion.window
                self._require_single_spots(options, rows)
            else:
                window = None
            reader_for(self.image, [window])  # which refuses sections with other pixels
        except MassImageError as error:
            return Fit(ion, None, str(error))
        return Fit(ion, window)

    def _require_single_spots(self, options: dict[str, Any], rows: DataFrame) -> None:
        for name in options["amounts"] if "per_spot" in options else ():
            if len(self.rois[name].parts) > ((rows["roi"] == name) & (rows["n_pixels"] > 0)).sum():
                raise MassImageError(
                    f"{name} has several shapes, so one spot's amount would be spread over them "
                    "all; give each spot an ROI of its own."
                )


def candidates(listing: Listing) -> list[Ion]:
    """Return the ticked ions, unless those are more than any standard would hold."""
    is_all = listing.source == "peaks" and not listing.image.axis.names
    return [] if is_all or len(ions := listing.ions()) > MAX_CURVES else ions


def named_areas(document: Document) -> dict[str, NamedRoi]:
    found: dict[str, NamedRoi] = {}
    for roi in document.areas:
        found[distinct_name(roi.name, found)] = roi
    return found


def carried(quantifier: Quantifier) -> tuple[Combination, ...]:
    """Return the quantified ions for other files. Without a divisor, each gets a warning."""

    def doubted(window: Combination, line: Line) -> Combination:
        note = (
            f"the curve of {window.text} is from another run, and is wrong by any change in "
            "sensitivity since; use an internal standard, or standards in these files."
        )
        notes = tuple(dict.fromkeys([*line.notes, *[note] * (not window.divisors)]))
        return replace(window, line=replace(line, notes=notes))

    windows = (fit.window for fit in quantifier.fits().values())
    return tuple(doubted(w, w.line) for w in windows if isinstance(w, Combination) and w.line)
