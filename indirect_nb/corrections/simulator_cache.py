"""A disposable store of a costly simulator's statistics, from which an interrupted run resumes.

Two guards keep a changed simulator from reading stale values. The key holds its code, with all that
the code refers to. And what a key cannot see, such as a file that it reads, is caught by running
one draw of each stored evaluation again.
"""

from __future__ import annotations

import inspect
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ArgumentError
from ..numerics.linear import Array

Compute = Callable[[Array, int], list[Any]]


class Cache:
    """The outcomes, in a ``folder``, of the simulation that some functions and values define."""

    def __init__(self, folder: str | PathLike[str], definition: list[object]) -> None:
        import joblib

        try:
            self.key = fingerprint(definition)
            memory = joblib.Memory(Path(folder).expanduser(), verbose=0)
            self._stored = memory.cache(_outcomes, ignore=["compute"])
        except Exception as error:  # Anything that the simulator refers to may refuse to be hashed.
            raise ArgumentError(
                f"The cache cannot be used ({error}). Give a folder that can be written to, and a "
                "simulator that refers only to plain data."
            ) from error

    def outcomes(self, compute: Compute, points: Array, batch: int) -> list[Any]:
        """``compute(points, batch)``, from the store if it still gives the first of them."""
        call = self.key, np.ascontiguousarray(points), batch, compute
        if not self._stored.check_call_in_cache(*call):
            return self._stored(*call)
        stored, (first,) = self._stored(*call), compute(points[:1], batch)
        if np.array_equal(stored[0].values, first.values, equal_nan=True):
            return stored
        self._stored.call(*call)
        return self._stored(*call)


def _outcomes(key: str, points: Array, batch: int, compute: Compute) -> list[Any]:
    return compute(points, batch)


def fingerprint(definition: object) -> str:
    """A hash in which the user's own functions, classes and modules count by what they hold."""
    from joblib.hashing import NumpyHasher

    seen: dict[int, object] = {}

    class Hasher(NumpyHasher):
        def save(self, value: Any) -> None:
            if hasattr(type(value), "py_func") or inspect.getattr_static(value, "py_func", None):
                value = value.py_func
            if isinstance(value, types.CodeType):
                value = value.co_code, value.co_consts, value.co_names
            elif isinstance(value, types.FunctionType | types.ModuleType | type):
                name = getattr(value, "__qualname__", value.__name__)
                if _is_users(value) and id(value) not in seen:
                    seen[id(value)] = value
                    value = name, list(_contents(value))
                elif _is_users(value) or not isinstance(value, type):
                    value = name, _version(value)
            elif _is_users(type(value)):
                value = type(value), value.__reduce_ex__(2)[1:3]
            super().save(value)

    return str(Hasher().hash(definition))


def _module(value: Any) -> Any:
    return value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)


def _is_users(value: Any) -> bool:
    """Anything but the standard library and installed packages, which count by their version."""
    module = _module(value)
    name, file = getattr(module, "__name__", "__main__"), getattr(module, "__file__", None)
    if name.partition(".")[0] in (*sys.stdlib_module_names, "indirect_nb") and name != "__main__":
        return False
    installed = (sysconfig.get_path(kind) for kind in ("purelib", "platlib"))
    return name == "__main__" or bool(file and not any(map(file.startswith, installed)))


def _version(value: Any) -> str:
    package = sys.modules.get(getattr(_module(value), "__name__", "").partition(".")[0])
    return str(getattr(package, "__version__", ""))


def _contents(value: Any) -> Iterator[object]:
    if isinstance(value, types.FunctionType):
        yield value.__code__, value.__defaults__, value.__kwdefaults__
        yield [cell.cell_contents for cell in value.__closure__ or ()]
        names = sorted(set(_names(value.__code__)) & set(value.__globals__))
        yield [(name, value.__globals__[name]) for name in names]
        return
    yield getattr(value, "__bases__", ())
    for name, member in sorted(vars(value).items()):
        member = getattr(member, "fget", getattr(member, "__func__", member))
        plain = not name.startswith(("__", "_abc_")) and not inspect.isdatadescriptor(member)
        if plain or isinstance(member, types.FunctionType):
            yield name, member


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
