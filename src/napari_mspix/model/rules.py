"""What each kind of annotation asks of a value.

A rule is lenient: it takes whatever can stand for the type, such as a numpy scalar for a number or
any iterable for a sequence, and converts it only where it could not be used as it is.
"""

import contextlib
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: What Python and numpy raise for a value that they cannot convert.
_UNCONVERTIBLE = (TypeError, ValueError, OverflowError)
_ARRAY_LIKE = get_args(ArrayLike)


class Unsuitable(Exception):
    """A value, or an item of one, does not fit its rule. Its argument is that value."""


@dataclass(frozen=True)
class Must:
    """A further condition, as in ``Annotated[int, Must("0 or more", lambda n: n >= 0)]``."""

    wanted: str
    test: Callable[[Any], object]


def _refuse(value: Any) -> Any:
    raise Unsuitable(value)


@dataclass(frozen=True)
class Rule:
    """Instances of `classes` pass at once. `convert` returns or refuses any other value."""

    wanted: str
    classes: tuple[type, ...] = ()
    convert: Callable[[Any], Any] = _refuse

    def __call__(self, value: Any) -> Any:
        return value if isinstance(value, self.classes) else self.convert(value)


def rule_for(hint: Any) -> Rule:
    """Return the rule of an annotation. A `Literal` asks only for its values' type."""
    origin, parts = get_origin(hint) or hint, get_args(hint)
    if hint is ArrayLike:
        return _NUMBERS
    if origin is Annotated:
        base = rule_for(parts[0])
        return Rule(parts[-1].wanted, (), partial(_conditional, base, parts[1:]))
    if origin in (Union, UnionType):
        others = [rule_for(part) for part in parts if part not in _ARRAY_LIKE]
        is_array = _ARRAY_LIKE and all(part in parts for part in _ARRAY_LIKE)
        return _either([_NUMBERS, *others] if is_array else [rule_for(part) for part in parts])
    if origin is Literal:
        return replace(rule_for(type(parts[0])), wanted=" or ".join(map(repr, parts)))
    if origin in (Iterable, Sequence, list, tuple):
        item = rule_for(parts[0])
        count = len(parts) if origin is tuple and parts[-1] is not ... else None
        wanted = f"a list{f' of {count}' if count else ''} (each {item.wanted})"
        return Rule(wanted, (), partial(_items, item, count, origin is Iterable))
    if origin is Mapping:
        item = rule_for(parts[1])
        return Rule(f"a dict (each value {item.wanted})", (), partial(_values, item))
    if origin in _PLAIN:
        return _PLAIN[origin]
    if isinstance(origin, type):
        article = "an" if origin.__name__.startswith((*"AEIOU", "Roi")) else "a"
        return Rule(f"{article} {origin.__name__}", (origin,))
    return _PLAIN[Any]


def _either(rules: list[Rule]) -> Rule:
    def convert(value: Any) -> Any:
        culprit = value
        for rule in rules:
            try:
                return rule.convert(value)
            except Unsuitable as error:
                culprit = culprit if error.args[0] is value else error.args[0]
        raise Unsuitable(culprit)

    wanted = " or ".join(dict.fromkeys(rule.wanted for rule in rules))
    return Rule(wanted, tuple(kind for rule in rules for kind in rule.classes), convert)


def _conditional(base: Rule, conditions: tuple[Must, ...], value: Any) -> Any:
    converted = base(value)
    return converted if all(must.test(converted) for must in conditions) else _refuse(value)


def _items(item: Rule, count: int | None, lazy: bool, value: Any) -> Any:
    if type(value) not in (list, tuple):
        if isinstance(value, str) and item is not _PLAIN[str] and item is not _PLAIN[Any]:
            raise Unsuitable(value)
        items = _converted(iter, value)
        if not isinstance(value, Sized):
            if lazy:
                return map(item, items)
            value = list(items)
    if count is not None and len(value) != count:
        raise Unsuitable(value)
    if all(issubclass(kind, item.classes) for kind in set(map(type, value))):
        return value
    return (tuple if isinstance(value, tuple) else list)(map(item, value))


def _values(item: Rule, value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise Unsuitable(value)
    return {key: item(member) for key, member in value.items()}


def _converted(convert: Callable[[Any], Any], value: Any) -> Any:
    try:
        return convert(value)
    except _UNCONVERTIBLE:
        raise Unsuitable(value) from None


def _truth(value: Any) -> Any:
    _converted(bool, value)
    return value


def _whole(value: Any) -> int:
    with contextlib.suppress(TypeError):
        return operator.index(value)
    number = _converted(int, value)
    return int(number if number == value else _refuse(value))


def _numbers(value: Any) -> Any:
    if value is None or isinstance(value, Iterator):
        raise Unsuitable(value)
    if not hasattr(value, "shape") or isinstance(value, np.ndarray):  # lazy arrays stay unread
        array = _converted(np.asarray, value)
        if array.dtype.kind not in "buifc":
            return _converted(partial(np.asarray, dtype=np.float64), value)
    return value


def _array(value: Any) -> Any:
    numbers = _numbers(value)
    return numbers if hasattr(numbers, "shape") else np.asarray(numbers)


def _having(attribute: str, value: Any) -> Any:
    return value if hasattr(value, attribute) else _refuse(value)


_NUMBERS = Rule("an array of numbers", (), _numbers)
_PATH = Rule("a path", (str, os.PathLike))
_PLAIN: dict[Any, Rule] = {
    Any: Rule("anything", (object,)),
    NoneType: Rule("None", (NoneType,)),
    bool: Rule("True or False", (bool,), _truth),
    int: Rule("a whole number", (int, np.integer), _whole),
    float: Rule("a number", (float, int, np.floating, np.integer), partial(_converted, float)),
    str: Rule("a string", (str,)),
    dict: Rule("a dict", (dict,), partial(_converted, dict)),
    range: Rule("a range", (range, slice)),
    Path: _PATH,
    os.PathLike: _PATH,
    Callable: Rule("a function", (), partial(_having, "__call__")),
    Executor: Rule("an Executor", (Executor,), partial(_having, "submit")),
    get_origin(NDArray[Any]): Rule(_NUMBERS.wanted, (), _array),
}
