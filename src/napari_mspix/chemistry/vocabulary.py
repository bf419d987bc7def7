"""The names by which an image's ions can be typed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from napari_mspix.chemistry.formulas import as_isotope
from napari_mspix.chemistry.targets import Target, read_target
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.mz.axis import Axis


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """An image's channels, the ions that have names, and the adduct of a lipid without one."""

    axis: Axis | None = None
    rows: Sequence[Target] = ()
    lipid_adduct: str = "[M+H]+"

    @classmethod
    def of(cls, info: ImageInfo, rows: Sequence[Target] = ()) -> "Vocabulary":
        return cls(info.axis, [*rows, *marker_targets(info)], lipid_adduct(info))

    def named(self, text: str) -> Target | str | None:
        """Return what has exactly this name. It goes before any formula, as the marker CD4 must."""
        if channel := self._channel(text):
            return channel
        rows = (row for row in self.rows if row.name == text and re.search(r"[^\W\d]", text))
        return next(rows, None)

    def listed(self, text: str) -> Target | None:
        """Return the ion with this name in any letter case."""
        return next((row for row in self.rows if row.name.casefold() == text.casefold()), None)

    def parse(self, text: str) -> Target:
        return read_target(text, None, self.lipid_adduct)

    def _channel(self, text: str) -> str | None:
        if self.axis is None or (names := self.axis.names) is None:
            return None
        for name in (text, re.sub(r" ?-?> ?", "→", text)):
            if name in names:
                return name
        # A mass cytometer's channels lie at whole masses, where the isotope's own would miss them.
        if (isotope := as_isotope(text)) != text:
            (places,) = (self.axis.values == int(re.sub(r"\D", "", isotope))).nonzero()
            is_whole = not (self.axis.values % 1).any() and self.axis.kind == "mz"
            return names[places[0]] if is_whole and len(places) == 1 else None
        return None


def lipid_adduct(info: ImageInfo) -> str:
    """Return the adduct of a lipid that is named without one."""
    return "[M-H]-" if info.facts.polarity == "negative" else "[M+H]+"


def marker_targets(info: ImageInfo) -> list[Target]:
    """Return the panel that the instrument was set to measure."""
    markers = info.facts.markers.items()
    return [Target(mz, name, span=window) for name, (mz, window) in markers]
