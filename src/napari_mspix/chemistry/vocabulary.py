"""The names by which an image's ions can be typed."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from napari_mspix.chemistry.formulas import as_isotope
from napari_mspix.chemistry.targets import Target, read_target
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.axis import Axis

#: The edges of a word. Unlike for \b, an underscore is one.
_START, _END = r"(?<![^\W_])", r"(?![^\W_])"
_MOST_LISTED = 20
#: An isotope in either order, as a word.
_ISOTOPE = re.compile(rf"{_START}(\d{{1,3}})?([A-Za-z]{{1,2}})(?(1)|(\d{{1,3}})){_END}")


class UnclearName(MassImageError):
    """Text is part of some names, but does not tell which is meant."""


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """An image's channels, the ions that have names, and the adduct of a lipid without one.

    `markers` are those of the `rows` that, like channels, can be chosen by a part of their name.
    """

    axis: Axis | None = None
    rows: Sequence[Target] = ()
    lipid_adduct: str = "[M+H]+"
    markers: Sequence[Target] = ()

    @classmethod
    def of(cls, info: ImageInfo, rows: Sequence[Target] = ()) -> "Vocabulary":
        markers = marker_targets(info)
        return cls(info.axis, [*rows, *markers], lipid_adduct(info), markers)

    def named(self, text: str) -> Target | str | None:
        """Return what has exactly this name. It goes before any formula, as the marker CD4 must."""
        if channel := self._channel(text):
            return channel
        rows = (row for row in self.rows if row.name == text and re.search(r"[^\W\d]", text))
        return next(rows, None)

    def spelled(self, text: str) -> str | None:
        """Return the channel of this name, with its arrow typed or its isotope in either order."""
        if not (names := self.axis and self.axis.names):
            return None
        arrowed = re.sub(r" ?-?> ?", "→", text)
        return next((name for name in (text, arrowed, _turned(arrowed)) if name in names), None)

    def listed(self, text: str) -> Target | None:
        """Return the ion with this name in any letter case."""
        return next((row for row in self.rows if row.name.casefold() == text.casefold()), None)

    def parse(self, text: str) -> Target:
        return read_target(text, None, self.lipid_adduct)

    def by_part(self, text: str) -> Target | str | None:
        """Return the channel or marker whose name has this text, in any letter case."""
        return self._only(text, _fitting(text, self._names()))

    def instead_of(
        self, text: str, formula: Target, has_channel: Callable[[Target], bool] | None
    ) -> Target | str | None:
        """Return the channel or marker that text means although it reads as a formula, as CD3 does.

        The formula stands wherever it may have been measured. On an axis of named channels,
        `has_channel` tells that; by default, a channel must lie within 10 ppm.
        """
        if (axis := self.axis) is None or not (names := _fitting(text, self._names())):
            return None
        part = _either_way(text)
        if axis.names is None:
            names = _matching(f"{_START}{part}{_END}", names)
        elif len(text) <= 2:  # Na is not DNA1, but Ag is 107Ag
            names = _matching(rf"{_START}({part}|\d*(?-i:{part})\d*){_END}", names)
        if names and axis.kind == "mz":
            if axis.names is None:
                is_measured = axis.values[0] - 1 <= formula.mz <= axis.values[-1] + 1
            elif has_channel is None:
                is_measured = bool(axis.channels(formula.window(ppm=10)))
            else:
                is_measured = has_channel(formula)
            if is_measured:
                return None
        return self._only(text, names)

    def _names(self) -> dict[str, Target | str]:
        channels = () if self.axis is None else self.axis.names or ()
        return {row.name: row for row in self.markers} | {name: name for name in channels}

    def _only(self, text: str, names: list[str]) -> Target | str | None:
        if not names:
            return None
        listed = ", ".join(names[:_MOST_LISTED]) + ", …" * (len(names) > _MOST_LISTED)
        if len(names) > 1:
            raise UnclearName(
                f"{text!r} is part of {len(names)} names: {listed}. Type more of one."
            )
        # In a panel that lacks CD4, CD45 would pass for it.
        if text[-1].isdigit() and not _matching(rf"{_either_way(text)}(?!\d)", names):
            raise UnclearName(
                f"No channel is named {text!r}. If you mean {listed}, type all of its number."
            )
        return self._names()[names[0]]

    def _channel(self, text: str) -> str | None:
        if self.axis is None or (names := self.axis.names) is None:
            return None
        if name := self.spelled(text):
            return name
        # A mass cytometer's channels lie at whole masses, where the isotope's own would miss them.
        if any(as_isotope(spelling) != spelling for spelling in (text, _turned(text))):
            (places,) = (self.axis.values == int(re.sub(r"\D", "", text))).nonzero()
            is_whole = not (self.axis.values % 1).any() and self.axis.kind == "mz"
            return names[places[0]] if is_whole and len(places) == 1 else None
        return None


def _fitting(text: str, names: Collection[str]) -> list[str]:
    """Return the names that are the text, or else have it as a word, or else have it at all."""
    if not re.search(r"[^\W\d_]", text):
        return []
    part = _either_way(text)
    patterns = f"^{part}$", f"{_START}{part}{_END}", re.escape(text)
    return next((found for pattern in patterns if (found := _matching(pattern, names))), [])


def _turned(text: str) -> str:
    """Return text with its isotopes in the other order: 31P for P31, and P31 for 31P."""

    def turn(found: re.Match[str]) -> str:
        symbol, mass = found[2], found[1] or found[3]
        # Not in upper case, in which the marker CD106 would be cadmium.
        name = (symbol.capitalize() if symbol.islower() else symbol) + mass
        if as_isotope(name) == name:
            return found[0]
        return symbol + mass if found[1] else mass + symbol

    return _ISOTOPE.sub(turn, text)


def _either_way(text: str) -> str:
    """Return a pattern for text, with its isotopes in either order."""
    symbols = re.sub(r"[A-Z][a-z]?", r"(?-i:\g<0>)", re.escape(_turned(text)))
    return f"(?:{re.escape(text)}|{symbols})"


def _matching(pattern: str, names: Collection[str]) -> list[str]:
    search = re.compile(pattern, re.IGNORECASE).search
    return [name for name in names if search(" ".join(name.split()))]


def lipid_adduct(info: ImageInfo) -> str:
    """Return the adduct of a lipid that is named without one."""
    return "[M-H]-" if info.facts.polarity == "negative" else "[M+H]+"


def marker_targets(info: ImageInfo) -> list[Target]:
    """Return the panel that the instrument was set to measure."""
    markers = info.facts.markers.items()
    return [Target(mz, name, span=window) for name, (mz, window) in markers]
