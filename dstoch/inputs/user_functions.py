"""This module finds a user's Python function by name, and packs it so that a worker without its file can run it.

This is the one place where a pipeline runs code. Nothing here is used when a store is opened.
"""

import functools
import hashlib
import importlib
import inspect
import io
import linecache
import marshal
import pickle
import sys
import sysconfig
import threading
import traceback
import types
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeGuard

import cloudpickle

from dstoch.core.errors import InputError, suggest
from dstoch.inputs.text import read_text

_OWN_FOLDER = str(Path(__file__).parents[1])
_LIBRARIES = frozenset({Path(sysconfig.get_path("stdlib")), Path(_OWN_FOLDER)})
_importing = threading.Lock()


@dataclass(frozen=True)
class UserFunction:
    """This is a user's function, pickled for workers.

    `digest` changes when its source does. `sources` holds the text of the user's own files, by the names that
    tracebacks give them.
    """

    label: str
    digest: str
    pickled: bytes
    sources: tuple[tuple[str, str], ...]

    @functools.lru_cache(maxsize=16)  # noqa: B019 - the equal copies that tasks bring share one function
    def load(self) -> Callable[..., object]:
        for name, text in self.sources:
            _remember_lines(name, text)
        function: Callable[..., object] = pickle.loads(self.pickled)  # noqa: S301 - made here, never read from a store
        return function


def _remember_lines(name: str, text: str) -> None:
    """Let tracebacks quote a file that this machine may not have."""
    linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)


def find_function(given: object, folder: Path) -> UserFunction:
    """Find and pack the function "file.py:name" or "module:name", or a callable. `folder` is searched first."""
    with _importing:
        if callable(given):
            return _pack_callable(given)
        place, _, name = given.rpartition(":") if isinstance(given, str) else ("", "", "")
        if not place or not name.isidentifier():
            raise InputError('must name a function as "file.py:name" or "module:name".')
        path = (folder / Path(place).expanduser()).resolve()
        with _importing_from(path.parent if place.endswith(".py") else folder.resolve()) as imported:
            module = _run_file(path) if place.endswith(".py") else _import(place)
            if not callable(function := getattr(module, name, None)):
                functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
                raise InputError(f'{place} has no function "{name}". {suggest(name, functions)}')
            own = {other.__name__: other for other in (module, *imported()) if _is_users_own(other)}
            return _pack(function, name, list(own.values()), "" if own else _source_of(module))


def _pack_callable(function: object) -> UserFunction:
    """Pack a callable, with the modules that it uses from beside its own file, the script or the notebook."""
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    home = sys.modules.get(getattr(inner, "__module__", ""))
    own = [home] if home and _is_users_own(home) else []
    folders = {Path.cwd(), *map(_import_folder, [*own, sys.modules["__main__"]])}
    label = getattr(inner, "__name__", type(inner).__name__)
    return _pack(function, label, own, _source_of(inner), folders)


@contextmanager
def _importing_from(folder: Path) -> Iterator[Callable[[], list[types.ModuleType]]]:
    """Let code import modules afresh from `folder`, and yield a function that lists those it has imported.

    They are forgotten afterwards, so that a notebook's next run sees an edit.
    """
    earlier = {name: module for name, module in sys.modules.copy().items() if _lies_in(module, {folder})}
    for name in earlier:
        del sys.modules[name]
    before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode

    def neighbours() -> list[types.ModuleType]:
        new = (sys.modules[name] for name in sorted(set(sys.modules) - before))
        return [module for module in new if _is_users_own(module) and folder in _file_of(module).parents]

    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # cached bytecode misses an edit within the same second
    importlib.invalidate_caches()
    try:
        yield neighbours
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_bytecode
        for module in neighbours():
            sys.modules.pop(module.__name__, None)
        sys.modules.update(earlier)


def _run_file(path: Path) -> types.ModuleType:
    """Run a Python file as a new module."""
    text, module = read_text(path), types.ModuleType(f"dstoch_user_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _remember_lines(str(path), text)
    try:
        exec(compile(text, str(path), "exec"), vars(module))  # noqa: S102 - the pipeline asks for this file to be run
    except (Exception, SystemExit) as error:
        raise InputError(f"{path.name} could not be run:\n{user_traceback(error)}") from None
    return module


def _import(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f'there is no module "{name}". Install it, or name a file that ends in .py.') from None
        raise InputError(f"{name} could not be imported:\n{user_traceback(error)}") from None


def _file_of(module: types.ModuleType) -> Path:
    return Path(vars(module).get("__file__") or "")


def _import_folder(module: types.ModuleType) -> Path:
    """Return the folder that holds the module, or its outermost package."""
    file = _file_of(module).resolve()
    depth = module.__name__.count(".") + (file.stem == "__init__")
    return file.parents[depth] if depth < len(file.parents) else file


def _lies_in(module: object, folders: Collection[Path]) -> TypeGuard[types.ModuleType]:
    return isinstance(module, types.ModuleType) and _is_users_own(module) and _import_folder(module) in folders


def _is_users_own(module: types.ModuleType) -> bool:
    """Say whether a module is one of the user's files, which a worker lacks, and not an installed library.

    A script or a notebook does not count, because it is pickled by value anyway.
    """
    file = _file_of(module)
    if file.suffix != ".py" or not {"site-packages", "dist-packages"}.isdisjoint(file.parts):
        return False
    return _LIBRARIES.isdisjoint(file.parents) and module.__name__ not in ("__main__", "__mp_main__")


def _source_of(thing: object) -> str:
    """Return the source of a function or a module, or a description of its bytecode if it has no file."""
    with suppress(OSError, TypeError):
        return inspect.getsource(thing)  # type: ignore[arg-type]
    code = getattr(thing, "__code__", None)
    plain = [constant for constant in code.co_consts if isinstance(constant, int | float | str)] if code else []
    return f"{code.co_code.hex()} {code.co_names} {plain}" if code else ""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """This pickler packs by value the modules that it meets from `folders`, and adds them to `modules`."""

    def __init__(self, file: io.BytesIO, modules: list[types.ModuleType], folders: Collection[Path]) -> None:
        super().__init__(file)
        self.modules, self._folders = list(modules), folders

    def reducer_override(self, thing: object) -> object:
        # From 3.1.3 on, cloudpickle drops the name of a function's file, which a traceback needs.
        if isinstance(thing, types.CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        module = sys.modules.get(thing.__module__) if isinstance(thing, types.FunctionType | type) else thing
        if _lies_in(module, self._folders) and module not in self.modules and module.__name__ in sys.modules:
            self.modules.append(module)
            cloudpickle.register_pickle_by_value(module)
        return super().reducer_override(thing)


def _pack(
    function: object, label: str, modules: list[types.ModuleType], source: str, folders: Collection[Path] = ()
) -> UserFunction:
    """Pickle a function, and compute its digest.

    The digest covers `source`, or without one the modules' files, and also the files that are used from `folders`.
    """
    pickler = _Pickler(pickled := io.BytesIO(), modules, folders)
    registered = cloudpickle.list_registry_pickle_by_value()
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        pickler.dump(function)
    except Exception as error:
        advice = "Open files, connections and locks inside the function."
        raise InputError(f"{label} cannot be sent to a worker: {error}. {advice}") from None
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - registered:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    given, used = _read_sources(modules), _read_sources(pickler.modules[len(modules) :])
    text = "\0".join([source or "\0".join(given.values()), *sorted(used.values())])
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]
    return UserFunction(label, digest, pickled.getvalue(), tuple((given | used).items()))


def _read_sources(modules: list[types.ModuleType]) -> dict[str, str]:
    return {str(file): read_text(file) for file in map(_file_of, modules) if file.is_file()}


def user_traceback(error: BaseException) -> str:
    """Format an exception with the calls that led to it, leaving out those of dstoch and of the import system."""
    frames = traceback.extract_tb(error.__traceback__)
    inner = (_OWN_FOLDER, "<frozen importlib", str(Path(importlib.__file__).parent))
    lines = traceback.format_list([frame for frame in frames if not frame.filename.startswith(inner)][-20:])
    return "".join([*lines, *traceback.format_exception_only(error)]).rstrip()
