"""A digest of traces and plain values, which is the same in every process."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from itertools import count
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxqd.model._domains import Domain

_CALLBACK = b"callback"


class Digest(NamedTuple):
    text: str
    # A trace cannot see into a callback.
    is_complete: bool


def digest(value: Any) -> Digest:
    """Functions count for nothing, so pass their traces. A printed trace would omit constants."""
    total, is_complete = hashlib.sha256(), True
    for piece in _pieces(value):
        total.update(b"%d:%b" % (len(piece), piece))
        is_complete &= piece != _CALLBACK
    return Digest(total.hexdigest(), is_complete)


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, ClosedJaxpr):
        yield from _pieces([value.consts, *_steps(value.jaxpr)])
    elif isinstance(value, Jaxpr):
        yield from _pieces([*_steps(value)])
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, Domain):
        yield from _pieces(astuple(value))
    elif isinstance(value, tuple | list):
        yield b"(%d" % len(value)
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value))
    elif isinstance(value, bytes):
        yield value
    elif hasattr(value, "__array__") and not callable(value):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}".encode() + array.tobytes()
    elif isinstance(value, str):
        yield repr(value).encode()
    else:
        is_function = callable(value) and not isinstance(value, type)
        yield b"function" if is_function else re.sub(" at 0x\\w+", "", repr(value)).encode()


def _steps(jaxpr: Jaxpr) -> Iterator[Any]:
    """Its equations, with the variables numbered in order."""
    numbers, fresh = dict[Any, int](), count()

    def written(variables: Any) -> list[str]:
        numbers.update(zip(variables, fresh, strict=False))
        return [variable.aval.str_short() for variable in variables]

    def read(atoms: Any) -> list[Any]:
        return [np.asarray(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms]

    yield written([*jaxpr.constvars, *jaxpr.invars])
    for step in jaxpr.eqns:
        name = _CALLBACK if "callback" in step.primitive.name else step.primitive.name
        yield name, sorted(step.params.items()), read(step.invars), written(step.outvars)
    yield read(jaxpr.outvars)
