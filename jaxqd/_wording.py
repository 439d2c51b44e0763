"""Advice in the terms of whoever asked: Python's, or the command's."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_TERMS: ContextVar[Mapping[str, str] | None] = ContextVar("terms", default=None)


def spelled(python: str) -> str:
    """For a message that names an argument. Call it when the message is made, not on import."""
    return (_TERMS.get() or {}).get(python, python)


@contextmanager
def wording(terms: Mapping[str, str]) -> Iterator[None]:
    token = _TERMS.set(terms)
    try:
        yield
    finally:
        _TERMS.reset(token)
