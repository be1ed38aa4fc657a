"""The dataclasses that a saved file may hold. Opening a file builds these and no others.

A field may hold None, numbers, text, labels, arrays, sparse arrays, pandas indexes and tables,
slices, and tuples, lists, frozen sets and dicts of those or of other such dataclasses. Each field
is stored by name, and checked against its annotation when the file is opened. `__post_init__` may
check more, by raising ValueError. A field that is added later needs a default, for earlier files.
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Collection, Mapping

import numpy as np

STORABLE: dict[str, type] = {}
# As a field's metadata: it is left out of files, and is None when one is opened.
UNSTORED = types.MappingProxyType({"stored": False})


def storable[T: type](kind: T) -> T:
    """Register a dataclass. Its name and its fields' names become part of the file format."""
    if "__dataclass_fields__" not in vars(kind):
        raise TypeError(f"{kind.__name__} must be a dataclass: put @storable above @dataclass.")
    other = STORABLE.get(kind.__name__, kind)
    if other.__module__ != kind.__module__:
        raise TypeError(f"Files already have a {kind.__name__}, from {other.__module__}.")
    STORABLE[kind.__name__] = kind
    return kind


def stored_fields(kind: type) -> list[str]:
    return [own.name for own in dataclasses.fields(kind) if own.init and own.metadata != UNSTORED]


def check_fields(kind: type, values: Mapping[str, object]) -> None:
    """Raises TypeError for a name or a type that does not belong."""
    names, annotations = stored_fields(kind), _annotations(kind)
    for name, value in values.items():
        if name not in names or not _is_a(value, annotations[name]):
            raise TypeError(f"{kind.__name__} has no field {name!r} of that type")


def built[T](kind: type[T], values: Mapping[str, object]) -> T:
    """From a file's values."""
    check_fields(kind, values)
    every = dataclasses.fields(typing.cast(type, kind))
    return kind(**values, **{own.name: None for own in every if own.metadata == UNSTORED})


_annotations: Callable[[type], dict[str, object]] = functools.cache(typing.get_type_hints)


def _is_a(value: object, kind: object) -> bool:
    if isinstance(kind, typing.TypeAliasType):
        return _is_a(value, kind.__value__)
    value = value.item() if isinstance(value, np.number | np.bool) else value
    origin, parts = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_is_a(value, part) for part in parts)
    if origin is typing.Literal:
        return value in parts
    if origin is typing.Any or not isinstance(origin, type):
        return True
    if not isinstance(value, int | float if origin is float else origin):
        return False
    if not parts or not isinstance(value, Collection) or hasattr(value, "dtype"):
        return True
    if isinstance(value, Mapping):
        return all(_is_a(k, parts[0]) and _is_a(v, parts[1]) for k, v in value.items())
    if origin is tuple and parts[-1] is not Ellipsis:
        return len(value) == len(parts) and all(map(_is_a, value, parts))
    return all(_is_a(item, parts[0]) for item in value)
