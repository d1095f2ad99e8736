"""Pytrees that `jax.export` can write out, and read back wherever their class is imported."""

import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

from flax import struct
from jax import export

Class = TypeVar("Class", bound=type)


class Node(struct.PyTreeNode):
    """Its static fields are JSON values."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        static = [x.name for x in fields(cls) if _is_static(x)]
        arrays = [x.name for x in fields(cls) if x.name not in static]

        def rebuilt(aux_data: Any, children: Sequence[Any]) -> Any:
            return cls(**dict(zip([*static, *arrays], [*aux_data, *children], strict=True)))

        export.register_pytree_node_serialization(
            cls,
            serialized_name=_name(cls),
            serialize_auxdata=lambda settings: json.dumps(settings).encode(),
            deserialize_auxdata=lambda text: _with_tuples(json.loads(text)),
            from_children=rebuilt,
        )


def exportable(named_tuple: Class) -> Class:
    """The same for a named tuple that a public call takes or gives."""
    export.register_namedtuple_serialization(named_tuple, serialized_name=_name(named_tuple))
    return named_tuple


def _name(kind: type) -> str:
    return f"hwrjax.{kind.__qualname__}"


def _is_static(field: Any) -> bool:
    return not field.metadata.get("pytree_node", True)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
