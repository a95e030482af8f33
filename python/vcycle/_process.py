"""Native objects that follow their owner into another process."""

import math
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from ._setup import Setup, settings, setup

Native = TypeVar("Native")
Other = TypeVar("Other")

# The threads and the device of an inherited object are gone, so even dropping it could hang.
_inherited: list[object] = []


class PerProcess(Generic[Native]):
    """Builds a native object from its arguments, and again after a fork or unpickling."""

    def __init__(self, build: Callable[[Setup, dict[str, Any]], Native], arguments: dict[str, Any]) -> None:
        self.arguments = arguments
        self._build = build
        self._native = self._built()
        self._process = os.getpid()
        # Another object for the same arguments, which is built on demand and never pickled.
        self._companion: PerProcess[Any] | None = None

    def _built(self) -> Native:
        flat = setup(self.arguments)
        return self._build(flat, settings(self.arguments, math.prod(n + 1 for n in flat.cells)))

    def get(self) -> Native:
        if self._process != os.getpid():
            _inherited.append(self._native)
            self._native, self._process = self._built(), os.getpid()
        return self._native

    def companion(self, build: Callable[[Setup, dict[str, Any]], Other]) -> Other:
        if self._companion is None or self._companion.arguments is not self.arguments:
            self._companion = PerProcess(build, self.arguments)
        return cast(Other, self._companion.get())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._build, self.arguments)
