"""From any way of giving an ion to an `Ion`, with one rule for a missing tolerance."""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Protocol, TypeAlias

import numpy as np

from napari_mspix.chemistry.expressions import Expression, parse_expression
from napari_mspix.chemistry.targets import Target
from napari_mspix.chemistry.vocabulary import UnclearName, Vocabulary
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import ArgumentError, MassImageError, warn
from napari_mspix.model.mz.combination import Combination, parts_of
from napari_mspix.model.mz.ion import PIXEL_NORMALIZERS, Ion, Normalize, Selection, Shown
from napari_mspix.model.mz.mobility import SAME_ION, describe_mobility
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage
from napari_mspix.model.rules import Must
from napari_mspix.peaks.detection import Peak, find_peaks, split_peaks
from napari_mspix.peaks.matching import lies_at, nearest_first

#: Text may be an m/z, a range, a formula, a lipid, a channel, a marker, a sum or a ratio.
#: A part of a channel's or a marker's name will do, if no other name has it.
IonLike: TypeAlias = Annotated[
    Window | str | Target | Peak | Combination | Ion,
    Must("a Window, a Target, a Peak or text", lambda _: True),
]
#: Ions in a list, or in a dict by name. A list may also hold such dicts.
Ions: TypeAlias = Annotated[
    Mapping[str, Any] | Sequence[Any], Must("a list of ions, or a dict of them", lambda _: True)
]
#: How far from its m/z an ion's peak is looked for, and the half-width of a centroid without one.
USUAL_PPM = 10.0


class Spectral(Protocol):
    """What is needed here of a `MassImage`."""

    @property
    def source(self) -> Source: ...

    def spectrum(self, *, progress: Progress | None = None) -> Spectrum: ...


_peaks: "weakref.WeakKeyDictionary[Spectral, list[Peak]]" = weakref.WeakKeyDictionary()
_isomers: "weakref.WeakKeyDictionary[Spectral, list[Peak]]" = weakref.WeakKeyDictionary()


def usual_peaks(image: Spectral, progress: Progress | None = None) -> list[Peak]:
    """Return the peaks of the whole image's m/z, as `find_peaks` gives them by default."""
    if image not in _peaks:
        _peaks[image] = find_peaks(image.spectrum(progress=progress), mobility=False)
    return _peaks[image]


def usual_isomers(image: Spectral, progress: Progress | None = None) -> list[Peak]:
    """Return the `usual_peaks`, split by any ion mobility."""
    if image.source.info.mobility is None:
        return usual_peaks(image, progress)
    if image not in _isomers:
        peaks = usual_peaks(image, stage(progress, 0, 0.5))
        _isomers[image] = split_peaks(peaks, image.spectrum(), stage(progress, 0.5, 1))
    return _isomers[image]


def resolve(
    image: Spectral,
    ions: Ions,
    *,
    ppm: float | None = None,
    da: float | None = None,
    reach_ppm: float = USUAL_PPM,
    known: Vocabulary | None = None,
) -> list[Ion]:
    """Return the name, the m/z and the window of each ion.

    An ion without a tolerance gets `ppm` or `da`. With neither, it gets the window of the image's
    peak at its m/z, which the first time takes a pass over the data.

    Parameters
    ----------
    reach_ppm
        How far off that peak may lie, if its window does not hold the m/z.
    known
        The names that text may use; by default the image's own.
    """
    if ppm is not None and da is not None:
        raise MassImageError("Give the half-width either in ppm or in Da, not both.")
    info, rule = image.source.info, _Tolerances(image, ppm, da, reach_ppm)

    def typed(text: str) -> Ion:
        expression = read_expression(text, info, known, rule.has_channel)
        require_mobility(info, expression, known)
        if len(expression.terms) > 1 or expression.divisors:
            is_named = any(target.formula or target.name for target in expression.targets)
            require_channels(info, window := expression.selection(rule.window), text)
            return Ion(text, math.nan, window, is_named)
        if isinstance(term := expression.terms[0], str):
            return Ion(term, info.axis.position(term), term)
        ion = one(term)
        if info.axis.names and not (term.has_tolerance or info.axis.channels(rule.window(term))):
            info.axis.channels(text)  # it says which names there are
        require_channels(info, ion.window, text)
        return ion

    def one(ion: Any) -> Ion:
        if isinstance(ion, Ion):
            return ion
        if isinstance(ion, str):
            return typed(ion)
        if isinstance(ion, Target):
            # Transitions share an m/z, so only its name can tell a row's channel.
            window = Vocabulary(info.axis).spelled(ion.name) or rule.window(ion)
            return Ion(ion.label, ion.mz, window, bool(ion.name or ion.formula))
        if isinstance(ion, Combination):
            return Ion(ion.text or str(ion), math.nan, ion, bool(ion.text))
        if not isinstance(span := getattr(ion, "window", ion), Window):  # a peak has one
            raise ArgumentError(
                f"windows must be Windows, Targets, Peaks or text, but holds {ion!r:.40}; "
                "try Window.around(23, da=0.1)."
            )
        name = str(span)
        if span.centroid is not None:
            name = f"{span.centroid:.7g}{describe_mobility(span.mobility)}"
        return Ion(name, span.position, span, is_named=False)

    found = [
        one(ion) if name is None else one(ion)._replace(name=name, is_named=True)
        for name, ion in _named(ions)
    ]
    rule.warn_of_doubts()
    return found


def windows_of(image: Spectral, ions: Ions, *, keep_none: bool = False) -> list[Shown]:
    """Return what to sum for each ion. It is quick for what is resolved already."""
    names = set(image.source.info.axis.names or ())

    def is_ready(ion: Any) -> bool:
        if isinstance(ion, str):
            return ion in names
        return isinstance(ion, Window | Combination) or (keep_none and ion is None)

    given = [ion for _, ion in _named(ions)]
    if rest := [ion for ion in given if not is_ready(ion)]:
        found = iter(resolve(image, rest))
        given = [ion if is_ready(ion) else next(found).window for ion in given]
    for window in filter(None, given) if names else ():
        require_channels(image.source.info, window)
    return given


def require_channels(info: ImageInfo, window: Shown, text: str | None = None) -> None:
    """Where channels have names, a window without one was not measured, and is a mistake."""
    for part in parts_of(window):
        if isinstance(part, Window) and part.mobility:
            info.require_mobility(f"the window {part}")
    for part in parts_of(window) if (names := info.axis.names) else ():
        if isinstance(part, Window) and not info.axis.channels(part):
            read = f"{text!r} was read as {window}, but no" if text else "no"
            raise MassImageError(
                f"{info.path}: {read} channel lies at {part}. "
                f"The names are: {', '.join((names or ())[:20])}."
            )


def require_mobility(info: ImageInfo, typed: Expression, known: Vocabulary | None) -> None:
    """A list's column of mobilities may go unused, but not one that was typed."""
    for target in typed.targets:
        if target.mobility is not None and not (known and target in known.rows):
            info.require_mobility(str(target))


def _named(ions: Ions) -> Iterator[tuple[str | None, Any]]:
    for item in [ions] if isinstance(ions, Mapping | str) else ions:
        if type(item) is not Window and isinstance(item, Mapping):  # the second test is slow
            yield from ((str(name), ion) for name, ion in item.items())
        else:
            yield None, item


def single(ion: Ion, role: str) -> Selection:
    """Return the window of an ion that must not be a sum or a ratio, to serve as `role`."""
    if isinstance(ion.window, Combination):
        raise MassImageError(f"{ion.name!r} is a sum or a ratio, but {role} is one ion.")
    return ion.window


def resolve_normalizer(
    image: Spectral, given: IonLike | None, *, ppm: float | None = None, da: float | None = None
) -> Normalize:
    """Return what a ``normalize`` argument stands for."""
    if given is None or isinstance(given, Window):
        return given
    names = image.source.info.axis.names or ()
    if isinstance(given, str) and given in (*PIXEL_NORMALIZERS, *names):
        return given
    try:
        # Otherwise "TIC" would be a formula, of tritium, iodine and carbon.
        if isinstance(given, str) and given.strip().lower() in PIXEL_NORMALIZERS:
            raise MassImageError("Write it in lower case.")
        (ion,) = resolve(image, [given], ppm=ppm, da=da)
    except MassImageError as error:
        raise MassImageError(
            f'normalize must be "tic", "rms", "max", "median", an ion or None, not {given!r:.40}. '
            f"{error}"
        ) from None
    return single(ion, "what to normalise by")


def true_mz(ion: Any, known: Vocabulary | None = None) -> Any:
    """Return the m/z of a reference, which needs no window. What is no ion is left as it is."""
    given = ion
    if isinstance(ion, str):
        # A reference's formula stands even if no channel lies there, as before calibration.
        expression = parse_expression(ion, known or Vocabulary(), has_channel=lambda _: True)
        ion = expression.selection(lambda t: Window(t.mz, t.mz))
        if isinstance(ion, str) and known and known.axis:
            return known.axis.position(ion)
    if isinstance(ion.window if isinstance(ion, Ion) else ion, Combination):
        name = given.name if isinstance(given, Ion) else str(given)
        raise MassImageError(f"{name!r} is a sum or a ratio, which has no m/z; give one ion.")
    if isinstance(ion, Window):
        return ion.position
    return ion.mz if isinstance(ion, Target | Peak | Ion) else ion


def read_expression(
    text: str,
    info: ImageInfo,
    known: Vocabulary | None = None,
    has_channel: Callable[[Target], bool] | None = None,
) -> Expression:
    """Read what was typed for an image."""
    try:
        expression = parse_expression(text, known or Vocabulary.of(info), has_channel)
    except UnclearName:
        raise
    except MassImageError as error:
        if not (names := [*(info.axis.names or ()), *info.facts.markers]):
            raise
        raise MassImageError(
            f"No channel is named {text!r}, and {error} The names are: {', '.join(names[:20])}."
        ) from None
    if info.axis.kind != "mz" and any(target.formula for target in expression.targets):
        if info.axis.names:
            info.axis.channels(text)
        raise MassImageError(f"{text!r} is a formula, which needs an m/z axis; calibrate first.")
    return expression


class _Tolerances:
    """Gives targets their windows, and remembers those of which it was not sure."""

    def __init__(self, image: Spectral, ppm: float | None, da: float | None, reach: float) -> None:
        self._image, self._ppm, self._da, self._reach = image, ppm, da, reach
        self._centers: Any = None
        self._isomers: Any = None
        self._claims: dict[Window, float] = {}
        self._unresolved: dict[Target, Window] = {}
        self._peakless: dict[Target, Window] = {}
        #: Those with no peak at their mobility: their windows, and the mobilities at their m/z.
        self._missed: dict[Target, tuple[Window, list[float]]] = {}
        self._rivalled: dict[Target, Window] = {}

    def window(self, target: Target) -> Window:
        window, at = self._in_mz(target), target.mobility
        if isinstance(at, tuple):
            return replace(window, mobility=at)
        if at is None:
            return window
        if self._image.source.info.mobility is not None:
            window = self._at_mobility(target, window, at)
        if self._claims.setdefault(window, at) != at:
            self._unresolved[target] = window
        return window

    def _at_mobility(self, target: Target, window: Window, at: float) -> Window:
        peaks = usual_isomers(self._image)
        if self._isomers is None:
            self._isomers = np.array([peak.mz for peak in peaks])

        def own(mobility: float | None) -> list[Peak]:
            near = nearest_first(peaks, self._isomers, target.mz, mobility)
            return [p for p in near if p.mobility and (p.mz in window or target.mz in p.window)]

        for peak in own(at):
            return replace(window, mobility=peak.window.mobility)
        window = replace(window, mobility=(at * (1 - SAME_ION / 2), at * (1 + SAME_ION / 2)))
        self._peakless.pop(target, None)
        self._missed[target] = window, [peak.mobility for peak in own(None) if peak.mobility]
        return window

    def _in_mz(self, target: Target) -> Window:
        if target.has_tolerance or (self._ppm, self._da) != (None, None):
            return target.window(ppm=self._ppm, da=self._da)
        peaks = usual_peaks(self._image)
        if self._centers is None:
            self._centers = np.array([peak.mz for peak in peaks])
        near = nearest_first(peaks, self._centers, target.mz)
        if own := [peak for peak in near if lies_at(peak, target.mz, self._reach)]:
            if len(own) > 1:
                self._rivalled[target] = own[0].window
            return own[0].window
        window = target.window(ppm=self._reach)
        # A few ppm may hold no channel of a profile, where the ion would have a peak's width.
        if near and near[0].mz > 0 and not self._image.source.info.axis.is_centroid:
            window = target.window(da=near[0].window.half_width * abs(target.mz) / near[0].mz)
        self._peakless[target] = window
        return window

    def has_channel(self, target: Target) -> bool:
        """Return whether its window would hold a channel, and remember no doubt about it."""
        trial = _Tolerances(self._image, self._ppm, self._da, self._reach)
        return bool(self._image.source.info.axis.channels(trial.window(target)))

    def warn_of_doubts(self) -> None:
        for target in list(self._unresolved)[:1]:
            cause = "this image has none"
            if self._image.source.info.mobility is not None:
                cause = "it shows only one peak there"
            warn(
                target.label
                + f" and {len(self._unresolved) - 1:,} more" * (len(self._unresolved) > 1),
                f"only ion mobility tells it from another ion of the list, but {cause}, so both "
                "have the same values.",
            )
        for target, (window, others) in list(self._missed.items())[:1]:
            at, more = sum(window.mobility or ()) / 2, len(self._missed) - 1
            nearest = ""
            for other in sorted(others, key=lambda other: abs(other - at))[:1]:
                nearest = f" The nearest is at 1/K0 {other:.4g}, {other / at - 1:+.1%} away."
            warn(
                target.label + f" and {more:,} more" * bool(more),
                f"no peak lies within {SAME_ION:.0%} of its mobility, so {window} was taken"
                f"{' for the first' * bool(more)}, and may hold next to nothing.{nearest} To "
                f"choose yourself, give a range, as in 1/K0 {at:.4g} ± 4%.",
            )
        for found, doubt in (
            (self._peakless, "no peak lies there"),
            (self._rivalled, f"two peaks lie within {self._reach:g} ppm"),
        ):
            for target, window in list(found.items())[:1]:
                rest = f" and {len(found) - 1:,} more" * (len(found) > 1)
                warn(
                    target.label + rest,
                    f"there is no tolerance and {doubt}, so {window} was taken"
                    f"{' for the first' * bool(rest)}; give a tolerance to choose yourself.",
                )
