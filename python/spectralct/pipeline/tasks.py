"""What a worker of a cluster runs: a call, whose warnings and notes return with its result."""

import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from spectralct._checks import Array
from spectralct._errors import ScanWarning, collecting_warnings, warn
from spectralct._notes import collecting_notes, note

# A warning's category and message. A note has the category None.
Remark = tuple[type[Warning] | None, str]

_other_warnings: ContextVar[list[Remark] | None] = ContextVar("other_warnings", default=None)


class _Diverter:
    """Replaces `warnings.showwarning`, because `catch_warnings` cannot serve several threads."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if (collected := _other_warnings.get()) is None:
            self._show(message, category, *details, **more)
        elif category is not ScanWarning:  # `collecting_warnings` has those
            collected.append((category, str(message)))


@contextmanager
def _collecting_remarks() -> Iterator[list[Remark]]:
    if not isinstance(warnings.showwarning, _Diverter):
        warnings.showwarning = _Diverter(warnings.showwarning)
    remarks: list[Remark] = []
    token = _other_warnings.set(remarks)
    try:
        with collecting_warnings() as messages, collecting_notes(False) as notes:
            yield remarks
    finally:
        _other_warnings.reset(token)
    remarks += [(ScanWarning, x) for x in messages] + [(None, x) for x in notes]


def repeat(remark: Remark) -> None:
    """Give a worker's warning or note in this process."""
    category, message = remark
    if category is None:
        note(message)
    elif category is ScanWarning:
        warn(message)
    else:
        warnings.warn(message, category, stacklevel=2)


def arrays_in(value: Any) -> Iterator[Array]:
    """Yield the arrays in nested dataclasses, dictionaries, lists and tuples."""
    if isinstance(value, np.ndarray):
        yield value
    elif is_dataclass(value) and not isinstance(value, type):
        yield from arrays_in(vars(value))
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(part)


class Outcome:
    """A task's result, with the remarks of that task and of all that led to it."""

    def __init__(self, value: Any, remarks: tuple[Remark, ...]) -> None:
        self.value, self.remarks = value, remarks

    def __sizeof__(self) -> int:
        """Dask places tasks, and moves results to disk, according to this size."""
        return sys.getsizeof(self.value) + sum(x.nbytes for x in arrays_in(self.value))


class PackedFunction:
    """A pickled function. Each thread unpickles its own, since a scan's open files have state."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._threads = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedFunction, (self._pickled,)

    def __sizeof__(self) -> int:
        return len(self._pickled)

    def __call__(self, *arguments: Any) -> Any:
        if not hasattr(self._threads, "function"):
            self._threads.function = pickle.loads(self._pickled)
        return self._threads.function(*arguments)


@dataclass(frozen=True, eq=False)
class Call:
    """A call that has not been made yet. Its parts may be further calls, or an `Input`."""

    function: Any
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Input:
    """Stands for the result of another task."""

    index: int


def _evaluated(part: Any, inputs: Sequence[Outcome]) -> Any:
    if isinstance(part, Input):
        return inputs[part.index].value
    if isinstance(part, Call):
        return _evaluated(part.function, inputs)(*_evaluated(part.arguments, inputs))
    return tuple(_evaluated(x, inputs) for x in part) if type(part) is tuple else part


class Task:
    """A call that Dask cannot look into. Dask would otherwise copy dataclasses field by field."""

    def __init__(self, call: Call) -> None:
        self._call = call

    def __call__(self, *inputs: Outcome) -> Outcome:
        # Other tasks use the same inputs, and so does this one if it has to be repeated.
        for array in arrays_in([x.value for x in inputs]):
            array.flags.writeable = False
        with _collecting_remarks() as remarks:
            value = _evaluated(self._call, inputs)
        earlier = [remark for x in inputs for remark in x.remarks]
        return Outcome(value, tuple(dict.fromkeys(earlier + remarks)))
