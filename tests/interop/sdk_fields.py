"""Walks the types of an SDK, and builds for each string field the smallest document that has a marker in it."""

import collections.abc
import functools
import types
import typing
from collections.abc import Iterator
from typing import Any

import pydantic
import typing_extensions

MARKER = "MARK-123456"

# The fields that tell the members of a union apart.
TAGS = ("type", "role")


def samples(root: Any) -> Iterator[tuple[str, Any]]:
    """Each path with its document. A step of a path is a field's name, or a type's tag in angle brackets."""
    return _walk(root, None, set())


def _walk(annotation: Any, holder: Any, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if isinstance(annotation, typing_extensions.TypeAliasType):
        yield from _walk(annotation.__value__, holder, seen)
    elif origin is typing.Annotated:
        yield from _walk(arguments[0], holder, seen)
    elif annotation in (str, object):
        yield "", MARKER
    elif origin in (typing.Union, types.UnionType):
        for member in arguments:
            yield from _walk(member, holder, seen)
    elif origin in (dict, collections.abc.Mapping):
        yield from ((f".key{path}", {"key": value}) for path, value in _walk(arguments[1], holder, seen))
    elif origin is not None and origin is not typing.Literal and arguments:
        yield from ((path, [value]) for path, value in _walk(arguments[0], holder, seen))
    # A type is walked once for each field that holds it, since the same block is read differently in each.
    elif _fields(annotation) and (holder, annotation) not in seen:
        seen.add((holder, annotation))
        yield from _walk_fields(annotation, seen)


def _walk_fields(record: Any, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    fields = _fields(record)
    tags = {name: tag for name in TAGS if (tag := _first_literal(fields.get(name)))}
    label = "".join(f"<{tag}>" for tag in tags.values())
    # A text part is one only if it has a text.
    base = tags | ({"text": "Hi"} if fields.get("text") is str else {})
    for name, annotation in fields.items():
        for path, value in _walk(annotation, (record, name), seen):
            yield f"{label}.{name}{path}", base | {name: value}


def _first_literal(annotation: Any) -> str | None:
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return str(arguments[0])
    return next(filter(None, map(_first_literal, arguments)), None)


@functools.cache
def _fields(record: Any) -> dict[str, Any]:
    if typing_extensions.is_typeddict(record):
        return typing_extensions.get_type_hints(record)
    if isinstance(record, type) and issubclass(record, pydantic.BaseModel):
        record.model_rebuild()
        return {field.alias or name: field.annotation for name, field in record.model_fields.items()}
    return {}
