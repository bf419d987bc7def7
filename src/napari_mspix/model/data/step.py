"""Steps: what turns an image into an image, as values."""

import contextlib
import dataclasses
import functools
import importlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

from napari_mspix.model.errors import MassImageError, recorded_warnings, repeat_warning
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.progress import Progress

#: Each kind of step, by its name. Defining a subclass with a name adds it.
KINDS: dict[str, type["Step"]] = {}


@dataclass(frozen=True)
class Step(ABC):
    """One thing that is done to an image. `engine.image.derive` does it.

    Its fields are its parameters, and must be plain data: numbers, text, tuples, frozen dataclasses
    or a `FrozenArray`. Files keep its `name` and its fields, so neither may change once released.
    """

    #: Its name in files. Where `analysis` has a function for it, this is that function's name.
    name: ClassVar[str]
    #: A few words, for buttons and menus.
    title: ClassVar[str]
    #: The window does steps in this order. One without a rank is for scripts and writers only.
    rank: ClassVar[int | None] = None
    #: Whether it only moves the channels along the axis, or sizes the pixels, and so reads nothing.
    relabels: ClassVar[bool] = False
    #: Whether every spectrum stays just as it was, and with it any hits and fits.
    keeps_spectra: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @abstractmethod
    def apply(self, image: Any, progress: Progress | None) -> Any:
        """Return a `View` of a `MassImage`'s source or, if it `relabels`, what that view has."""

    @abstractmethod
    def __str__(self) -> str:
        """Say what was done, with every parameter, in a sentence that suits a paper."""

    @property
    def citations(self) -> tuple[str, ...]:
        return ()

    def code(self, image: str) -> str:
        """Return Python that does it to the variable `image`, by the public API."""
        given = "".join(f", {name}={value!r}" for name, value in vars(self).items())
        return f"analysis.{self.name}({image}{given})"

    def objection(self, result: Any) -> str | None:
        """Say why the image after this step is worse than before, if it is."""
        return None

    def settles(self, warning: str) -> bool:
        """Return whether it puts right what a warning about the image before it says."""
        return False

    def for_other_data(self) -> Self:
        """Return the step as it is to be told of an image that it was not made for."""
        return self

    def misfit(self, result: Any, progress: Progress | None) -> str | None:
        """Say why it does not suit the image, if it was made for another and does not."""
        return None

    def to_record(self) -> dict[str, Any]:
        return {"step": self.name, "text": str(self), "with": _fields(self, str)}

    @staticmethod
    def from_record(record: Any) -> "Step":
        """Return the step of a record, or else an `UnknownStep` that keeps the record."""
        importlib.import_module("napari_mspix.analysis")  # which defines every kind
        with contextlib.suppress(LookupError, TypeError, ValueError, OverflowError, MassImageError):
            step: Step = _adapter(KINDS[record["step"]]).validate_python(record["with"])
            return step
        return UnknownStep(json.dumps(record))

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        if cls is not Step:
            return handler(source)
        return core_schema.no_info_plain_validator_function(cls.from_record)


Recipe: TypeAlias = tuple[Step, ...]


@contextlib.contextmanager
def unless_settled(recipe: Recipe) -> Iterator[None]:
    """Give only those warnings that none of the steps to come will put right."""
    said: list[str] = []
    try:
        with recorded_warnings() as said:
            yield
    finally:
        for text in said:
            if not any(step.settles(text) for step in recipe):
                repeat_warning(text)


class DataStep(Step):
    """A step without a function of its own, which a script gives to `replay` as data."""

    def code(self, image: str) -> str:
        record = {key: value for key, value in self.to_record().items() if key != "text"}
        return f"nm.replay({image}, [{record!r}])"


@dataclass(frozen=True)
class UnknownStep(DataStep):
    """A step of a later release, or without sound parameters. It is kept, but cannot be done."""

    title = "an unknown step"

    record: str

    def apply(self, image: Any, progress: Progress | None) -> Any:
        raise MassImageError(
            f"This step cannot be done again: {self} Its parameters were too large for its file, "
            "or are damaged, or need a newer napari-mspix."
        )

    def __str__(self) -> str:
        match self.to_record():
            case {"text": str(text)}:
                return text
        return "An unknown step was done."

    def to_record(self) -> dict[str, Any]:
        record = json.loads(self.record)
        return record if isinstance(record, dict) else {"with": record}


def as_plain(value: Any, place: Callable[[Path], object] = str) -> Any:
    """Return dataclasses, steps, tuples and arrays as JSON can hold them."""
    if isinstance(value, Step):
        return value.to_record()
    if dataclasses.is_dataclass(value):
        return _fields(value, place)
    if isinstance(value, dict):
        return {key: as_plain(item, place) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_plain(item, place) for item in value]
    if isinstance(value, float):  # JSON has no infinity
        return str(float(value)) if math.isinf(value) else float(value)
    if isinstance(value, Path):
        return place(value)
    return value.to_json() if isinstance(value, FrozenArray) else value


def _fields(value: Any, place: Callable[[Path], object]) -> dict[str, Any]:
    return {
        item.metadata.get("alias", item.name): as_plain(getattr(value, item.name), place)
        for item in dataclasses.fields(value)
        if not item.metadata.get("exclude")
    }


@functools.cache
def _adapter(kind: type[Step]) -> Any:
    import pydantic  # it is slow to import

    return pydantic.TypeAdapter(kind)
