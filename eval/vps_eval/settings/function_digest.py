"""The digest of a user's function, by which a stored record is known to come from it.

It covers the function's code, its helpers, and the values that it reads when the experiment starts, such as default
arguments and globals. It misses changes inside an installed library, a data file or the environment. Another
version of Python changes it, and so does state that the function alters, such as a counter.
"""

import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import logging
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

import vps_jax
from vps_eval.settings.hashing import short_hash

_LIBRARIES = [
    Path(vps_jax.__file__).parent,
    Path(sysconfig.get_path("stdlib")),
    *map(Path, site.getsitepackages()),
]
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)


def function_digest(function: Callable[..., Any]) -> str:
    """Returns a hash of a function's code and all that it reads: defaults, closed-over and global values, and helpers.

    It reads the loaded bytecode: a notebook's function has no file, and a file may have changed since its import.
    What belongs to an installed library counts by its name, unless `function` is from that library.
    """
    inner = inspect.unwrap(function.func if isinstance(function, functools.partial) else function)
    describer = _Describer(str(getattr(inner, "__module__", "")).partition(".")[0])
    return short_hash([describer.describe(function), describer.module_members()])


class _Describer:
    """Turns a value into nested lists that hold no address, so that equal values agree between processes.

    Args:
        package: The package of the function that is being hashed, which counts as the user's even if installed.
    """

    def __init__(self, package: str) -> None:
        self._package = None if package in ("jax", "numpy", *sys.stdlib_module_names) else package
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each value, so that its id stays its own
        self._modules: list[ModuleType] = []
        self._names_in_code: set[str] = set()

    def describe(self, value: Any) -> Any:
        """Returns the description of a value. One that was described before is referred to by its number."""
        if type(value) in _PLAIN:
            if isinstance(value, str):
                self._names_in_code.add(value)
            return hex(value) if type(value) is int else value
        if type(value) is tuple:
            return ["tuple", *map(self.describe, value)]
        if type(value) in (set, frozenset):
            return ["set", *sorted(ascii(self.describe(member)) for member in sorted(value, key=repr))]
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0]]
        self._seen[id(value)] = len(self._seen), value
        return self._describe_object(value)

    def module_members(self) -> list[Any]:
        """Describes what the code may take from the user's modules: each member whose name occurs in it."""
        members: dict[tuple[int, str], Any] = {}
        while unread := [
            (i, name)
            for i, module in enumerate(self._modules)
            for name in sorted(self._names_in_code & vars(module).keys())
            if (i, name) not in members and not name.startswith("__")
        ]:
            members |= {(i, name): self.describe(vars(self._modules[i])[name]) for i, name in unread}
        return list(members.items())

    def _describe_object(self, value: Any) -> Any:
        match value:
            case list():
                return ["list", *map(self.describe, value)]
            case dict() if type(value) is dict:
                return ["dict", *map(self.describe, value.items())]
            case jax.core.Tracer():  # left behind by an earlier call
                return "tracer"
            case np.ndarray() | np.generic() | jax.Array():
                return self._array(value)
            case ModuleType():
                if self._is_users(value.__name__):
                    self._modules.append(value)
                return ["module", value.__name__]
            case CodeType():
                return self._code(value)
            case logging.Logger():
                return "logger"
            case MethodType():
                return self.describe((value.__func__, value.__self__))
            case property():
                return self.describe(value.fget)
            case functools.cached_property():
                return self.describe(value.func)
        if name := self._library_name(value):
            return name
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            members = {
                k: v for k, v in vars(value).items() if callable(v) or not k.startswith(("__", "_abc"))
            }
            return ["class", self.describe(value.__bases__), self.describe(members)]
        if hasattr(type(value), "__call__") or isinstance(value, classmethod):  # noqa: B004
            wrapped = getattr(value, "__wrapped__", None)  # by jax.jit, functools.cache and the like
            if wrapped is not None and not self._is_users(type(value).__module__):
                return [type(value).__name__, self.describe(wrapped)]
        return self._instance(value)

    def _array(self, value: Any) -> Any:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype.hasobject:
            return self.describe(array.tolist())
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    def _function(self, function: FunctionType) -> Any:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        bound = self.describe((function.__defaults__, function.__kwdefaults__, *cells))
        if not self._is_users(function.__globals__.get("__name__")):
            return [function.__code__.co_qualname, bound]  # made by a library, as `jax.vmap(f)` is
        steps = list(_instructions(function.__code__))
        names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        imported = self._imports(steps, function.__globals__.get("__package__"))
        return [self._code(function.__code__), bound, self.describe((read, vars(function), *imported))]

    def _code(self, code: CodeType) -> Any:
        self._names_in_code.update(code.co_names)
        steps = [(step.opname, self.describe(step.argval)) for step in dis.get_instructions(code)]
        count = code.co_argcount + code.co_kwonlyargcount
        return [code.co_argcount, code.co_varnames[:count], code.co_exceptiontable, steps]

    def _imports(self, steps: list[dis.Instruction], package: str | None) -> list[ModuleType]:
        """Returns the user's modules that a function imports in its body."""
        modules = []
        for i, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level, members = steps[i - 2].argval, steps[i - 1].argval
                with suppress(ImportError):
                    name = importlib.util.resolve_name("." * level + step.argval, package)
                    if self._is_users(name.partition(".")[0]):
                        importlib.__import__(name, fromlist=members or ())
                        modules.append(sys.modules[name])
        return modules

    def _instance(self, value: Any) -> Any:
        """Describes an object by what pickle would store. A file or a lock, which it would not, counts by its type."""
        try:
            recipe = value.__reduce_ex__(4)
        except (TypeError, ValueError, RuntimeError, pickle.PicklingError):
            contents = dict(value) if isinstance(value, Mapping) else None
            attributes = getattr(value, "__dict__", None) if self._is_users(type(value).__module__) else None
            return self.describe((type(value), contents, attributes))
        if isinstance(recipe, str):
            return recipe
        return self.describe((*recipe[:3], *(list(items or ()) for items in recipe[3:5])))

    def _library_name(self, value: Any) -> str | None:
        """Returns the name under which an installed library offers this function or class, if one does."""
        module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
        if not (isinstance(module, str) and isinstance(name, str)) or self._is_users(module):
            return None
        is_offered = isinstance(value, type) or getattr(sys.modules.get(module), name, None) is value
        return f"{module}:{name}" if is_offered else None

    def _is_users(self, module: str | None) -> bool:
        """Returns whether a module is the user's, and not Python's or an installed library's."""
        top = (module or "__main__").partition(".")[0]
        if top in ("__main__", self._package):
            return True
        if top in sys.builtin_module_names:
            return False
        spec = (
            getattr(sys.modules[top], "__spec__", None)
            if top in sys.modules
            else importlib.util.find_spec(top)
        )
        if spec is None or spec.origin is None:
            return True
        path = Path(spec.origin)
        installed = "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
        return spec.has_location and not installed


def _instructions(code: CodeType) -> Iterable[dis.Instruction]:
    """Yields the instructions of a function and of those defined inside it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
