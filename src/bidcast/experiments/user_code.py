"""A user's functions in a sweep: telling when one has changed, and getting it to a worker."""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Generic, TypeVar

from bidcast.model.errors import InputError, quote

T = TypeVar("T")

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Portable(Generic[T]):
    """Something to send to a worker: by cloudpickle if that is installed, as it is with Dask.

    Plain pickle takes only functions that the worker can import. The bytes are made once.
    """

    def __init__(self, value: T, name: str) -> None:
        self.value, self._name = value, name
        self._packed: bytes | None = None

    def pack(self) -> bytes:
        if self._packed is None:
            library = "cloudpickle" if find_spec("cloudpickle") else "pickle"
            try:
                self._packed = import_module(library).dumps(self.value)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"{quote(self._name)} cannot be sent to a worker ({error}); define it at the "
                    "top level of a module, or use jobs=1"
                ) from None
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.pack(), self._name)


def _unpack(packed: bytes, name: str) -> Portable[Any]:
    return Portable(pickle.loads(packed), name)


def fingerprint(function: object) -> str:
    """A digest that changes with a function's code, and the code and data that it refers to.

    It follows the user's own functions, classes and modules, but of an installed library only the
    version. It cannot see what a function reads from a file. Comments and layout do not count.
    """
    digest = hashlib.sha256()
    for part in _describe(function, {}):
        digest.update(part.encode("utf-8", "backslashreplace") + b"\0")
    return digest.hexdigest()[:16]


def _describe(value: object, seen: dict[int, tuple[int, object]]) -> Iterator[str]:
    if value is None or isinstance(value, str | bytes | int | float):
        yield repr(value)
    elif id(value) in seen:
        yield f"object {seen[id(value)][0]} again"  # or [f, f, g] would pass for [f, g, g]
    else:
        seen[id(value)] = len(seen), value  # kept, so that no other object takes its id
        yield type(value).__name__
        for part in _parts(value):
            yield from _describe(part, seen)


def _parts(value: Any) -> list[object]:
    """What decides how an object behaves."""
    if isinstance(value, FunctionType | type | ModuleType) and not _is_users(value):
        home = getattr(value, "__module__", None) or value.__name__
        version = getattr(sys.modules.get(home.partition(".")[0]), "__version__", None)
        own = _function_parts(value, {}) if isinstance(value, FunctionType) else []
        return [home, value.__name__, str(version), *own]
    if isinstance(value, FunctionType):
        return _function_parts(value, value.__globals__)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
        return [value.__name__, value.__bases__, members]
    if isinstance(value, ModuleType):
        return [value.__name__]  # a function follows those of its members that it names
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return [sorted("\0".join(_describe(item, {})) for item in value)]
    if hasattr(value, "__wrapped__"):  # such as a cached function, or a static method
        return [value.__wrapped__]
    if _is_users(type(value)):
        return [type(value), value.__getstate__()]
    try:
        return [pickle.dumps(value)]
    except Exception:  # a lock or an open file, say, which holds no parameter
        return []


def _function_parts(function: FunctionType, scope: Mapping[str, object]) -> list[object]:
    names = sorted(set(_names(function.__code__)))
    reached = [scope[name] for name in names if name in scope]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            reached.append(cell.cell_contents)
    modules = [value for value in reached if isinstance(value, ModuleType) and _is_users(value)]
    reached += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, reached]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_users(value: FunctionType | type | ModuleType) -> bool:
    """Whether it comes from neither bidcast nor a library."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
    if name.partition(".")[0] in ("bidcast", *sys.builtin_module_names) and name != "__main__":
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or not file.startswith(_LIBRARIES)
