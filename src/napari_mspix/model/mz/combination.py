"""Sums and ratios of ions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.line import Line
from napari_mspix.model.mz.window import Window


@dataclass(frozen=True)
class Combination:
    """The sum of some windows or named channels, over the sum of others if there are any.

    A point that lies in two of a sum's windows counts once. A ratio is NaN where its divisor is
    zero, and normalising does not change it. With a `line`, its values are amounts.
    """

    terms: tuple[Window | str, ...]
    divisors: tuple[Window | str, ...] = ()
    #: What was typed for it. That only labels it.
    text: str = field(default="", compare=False)
    line: Line | None = None

    def __post_init__(self) -> None:
        if not self.terms:
            raise MassImageError("A sum of ions needs one or more of them.")

    def with_windows(self, change: Callable[[Window], Window]) -> "Combination":
        terms, divisors = (
            tuple(change(part) if isinstance(part, Window) else part for part in parts)
            for parts in (self.terms, self.divisors)
        )
        return replace(self, terms=terms, divisors=divisors)

    def __str__(self) -> str:
        def added(terms: tuple[Window | str, ...]) -> str:
            text = " + ".join(map(str, terms))
            return f"({text})" if self.divisors and len(terms) > 1 else text

        text = " / ".join(added(terms) for terms in (self.terms, self.divisors) if terms)
        return f"{text} in {self.line.unit}" if self.line else text


def first_term(shown: Window | str | Combination) -> Window | str:
    return shown.terms[0] if isinstance(shown, Combination) else shown


def parts_of(shown: Window | str | Combination) -> tuple[Window | str, ...]:
    """Return every window or channel that is read for an ion."""
    return (*shown.terms, *shown.divisors) if isinstance(shown, Combination) else (shown,)


def is_ratio(shown: object) -> bool:
    """Return whether it is one sum over another. An amount is, if only over its pixels."""
    return isinstance(shown, Combination) and bool(shown.divisors or shown.line)


def line_of(shown: object) -> Line | None:
    """Return the standard curve of a quantified ion."""
    return shown.line if isinstance(shown, Combination) else None
