"""The ions of a table or a figure, each with its name, however they were given."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from napari_mspix.chemistry.expressions import parse_expression
from napari_mspix.chemistry.targets import Target
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import ArgumentError, warn
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.window import Window

#: Windows, targets, peaks, names of channels or typed text: in a list, or in a dict by name.
Ions: TypeAlias = Mapping[str, Any] | Sequence[Any]

_USUAL_PPM = 10.0


class LabelledIon(NamedTuple):
    """`mz` is NaN for a sum or a ratio. Without `is_named`, the name only restates the window."""

    name: str
    mz: float
    window: Window | str | Combination
    is_named: bool = True

    @classmethod
    def of(cls, target: Target, window: Window | str | Combination) -> "LabelledIon":
        return cls(target.label, target.mz, window, bool(target.name or target.formula))


def labelled(ions: Ions, info: ImageInfo) -> list[LabelledIon]:
    """Return each ion's name, m/z and window. No tolerance means 10 ppm, and a warning."""
    lacking: list[Target] = []

    def window_of(target: Target) -> Window:
        if not target.has_tolerance:
            lacking.append(target)
        return target.window(ppm=_USUAL_PPM)

    def label(ion: Any) -> LabelledIon:
        if isinstance(ion, LabelledIon):
            return ion
        if isinstance(ion, str):
            expression = parse_expression(ion, Vocabulary.of(info))
            if len(expression.terms) > 1 or expression.divisors:
                is_named = any(target.formula or target.name for target in expression.targets)
                return LabelledIon(ion, float("nan"), expression.selection(window_of), is_named)
            if isinstance(ion := expression.terms[0], str):
                return LabelledIon(ion, info.axis.position(ion), ion)
        if isinstance(ion, Target):
            return LabelledIon.of(ion, window_of(ion))
        if isinstance(ion, Combination):
            return LabelledIon(ion.text or str(ion), float("nan"), ion, bool(ion.text))
        if not isinstance(window := getattr(ion, "window", ion), Window):  # a peak has one
            raise ArgumentError(
                f"windows must be Windows, Targets, Peaks or text, but holds {ion!r:.40}; "
                "try Window.around(23, da=0.1)."
            )
        name = str(window) if window.centroid is None else f"{window.centroid:.7g}"
        return LabelledIon(name, window.position, window, is_named=False)

    if isinstance(ions, Mapping):
        found = [label(ion)._replace(name=str(name), is_named=True) for name, ion in ions.items()]
    else:
        found = list(map(label, ions))
    if lacking:
        others = f" and {len(lacking) - 1:,} more" * (len(lacking) > 1)
        warn(
            lacking[0].label + others, f"there is no tolerance, so ± {_USUAL_PPM:g} ppm was taken."
        )
    return found


def distinct_names(ions: Sequence[LabelledIon], taken: Sequence[str] = ()) -> list[str]:
    """Return the ions' names, for headings. One that repeats gets its m/z, or else a number."""
    names, used, counts = [], set(taken), Counter(ion.name for ion in ions)
    for ion in ions:
        has_mz = counts[ion.name] > 1 and ion.is_named and ion.mz == ion.mz
        name = stem = f"{ion.name} {ion.mz:.4f}" if has_mz else ion.name
        number = 1
        while name in used:
            name = f"{stem} ({(number := number + 1)})"
        used.add(name)
        names.append(name)
    return names
