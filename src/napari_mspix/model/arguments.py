"""Checking a public function's arguments against its annotations, before it runs.

Nothing is caught afterwards, so our own faults, and whatever a callback raises, pass unchanged.
"""

import functools
import inspect
import math
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated, Any, TypeAlias, TypeVar, cast, get_type_hints

from napari_mspix.model.errors import ArgumentError
from napari_mspix.model.rules import Must, Rule, Unsuitable, rule_for

T = TypeVar("T", bound=Callable[..., Any])

Count: TypeAlias = Annotated[int, Must("a whole number, 0 or more", lambda n: n >= 0)]
#: scikit-learn takes no larger seed.
Seed: TypeAlias = Annotated[int, Must("a whole number, 0 to 2**32 - 1", lambda n: 0 <= n < 2**32)]
Length: TypeAlias = Annotated[float, Must("a number above 0", lambda x: 0 < x < math.inf)]
#: Any further dimensions, such as a cube's channels, are ignored.
ImageShape = Annotated[Sequence[int], Must("(rows, columns)", lambda shape: len(shape) >= 2)]

_SPECIAL_METHODS = ("__init__", "__call__", "__and__", "__or__", "__sub__")
_ADVICE = {"an Roi": "for a mask, use Roi.from_mask", "a Window": "try Window.around(23, da=0.1)"}


def checked(target: T) -> T:
    """Make a function, or a class's constructor and public methods, refuse unsuitable arguments."""
    return checked_as()(target)


def checked_as(**hints: Any) -> Callable[[T], T]:
    """Do what `checked` does, with these in place of the annotations of the same names."""

    def decorate(target: T) -> T:
        if not inspect.isclass(target):
            return cast(T, _wrap(target, hints))
        for name, member in list(vars(target).items()):
            function = getattr(member, "__func__", member)
            is_public = name in _SPECIAL_METHODS or not name.startswith("_")
            if is_public and inspect.isfunction(function) and not hasattr(function, "__wrapped__"):
                wrapped = _wrap(function, hints)
                setattr(target, name, wrapped if member is function else type(member)(wrapped))
        return cast(T, target)

    return decorate


def check_keywords(function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """Check keyword arguments that are meant for a function, which has them all."""
    hints = get_type_hints(function, include_extras=True)
    for name, value in keywords.items():
        _check(name, rule_for(hints[name]), value)


def _check(name: str, rule: Rule, value: Any) -> Any:
    """Return a value as its function can use it, or raise an error that names it."""
    try:
        converted = rule(value)
    except Unsuitable as error:
        raise _refusal(name, rule, value, error.args[0]) from None
    if type(converted) is map and converted is not value:
        return _checked_in_turn(name, rule, value, converted)
    return converted


def _checked_in_turn(name: str, rule: Rule, value: Any, items: Iterator[Any]) -> Iterator[Any]:
    try:
        yield from items
    except Unsuitable as error:
        raise _refusal(name, rule, value, error.args[0]) from None


def _refusal(name: str, rule: Rule, value: Any, culprit: Any) -> ArgumentError:
    shown = " ".join(reprlib.repr(culprit).split())
    found = f", not {shown}" if culprit is value else f", but holds {shown}"
    advice = "".join(f"; {text}" for kind, text in _ADVICE.items() if rule.wanted.startswith(kind))
    return ArgumentError(f"{name} must be {rule.wanted}{found}{advice}.")


def _wrap(function: Callable[..., Any], hints: dict[str, Any]) -> Callable[..., Any]:
    code = function.__code__
    positional = code.co_varnames[: code.co_argcount]

    @functools.cache  # not before the first call, since an annotation may name its own class
    def prepare() -> tuple[dict[str, Rule], list[tuple[type, ...]]]:
        # What it returns may be of a library that is not imported yet.
        given = {name: hint for name, hint in function.__annotations__.items() if name != "return"}
        stand_in: Any = SimpleNamespace(__annotations__=given)
        annotated = get_type_hints(stand_in, inspect.unwrap(function).__globals__, None, True)
        rules = {name: rule_for(hints.get(name, hint)) for name, hint in annotated.items()}
        return rules, [rules[name].classes if name in rules else (object,) for name in positional]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        rules, classes = prepare()
        if not keywords and all(map(isinstance, arguments, classes)):
            return function(*arguments)
        given = list(arguments)
        for place, name in enumerate(positional[: len(given)]):
            if (rule := rules.get(name)) and not isinstance(given[place], rule.classes):
                given[place] = _check(name, rule, given[place])
        for name, value in keywords.items():
            if (rule := rules.get(name)) and not isinstance(value, rule.classes):
                keywords[name] = _check(name, rule, value)
        return function(*given, **keywords)

    return call
