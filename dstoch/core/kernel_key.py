"""A kernel's key is a digest of everything that decides its machine code.

The digest covers the bytecode of the kernel and of all that it calls, and the values of the globals that they read,
which numba compiles in as constants. It leaves out paths, line numbers, comments and docstrings. A stale kernel would
give wrong answers silently, so a kernel that reaches a value of an unknown sort gets no key and is not cached.
"""

import ast
import dis
import enum
import hashlib
import inspect
import sys
from collections.abc import Hashable, Iterable
from types import BuiltinFunctionType, CodeType, FunctionType, GenericAlias, ModuleType, UnionType

import llvmlite.ir
import numba
import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic, register_model
from numba.core.typing.templates import builtin_registry

# What these hold is known by its name, since their versions are in the key.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
_NUMBA_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
_PLAIN_VALUES = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.dtype, llvmlite.ir.Type)
_PLAIN_NUMBA_TYPES = (types.Array, types.Boolean, types.NoneType, types.Number, types.Record, types.UnicodeType)


class _UnknownValueError(Exception):
    """The digest cannot tell when this value has changed."""


def kernel_key(dispatcher: Dispatcher, signature: tuple[types.Type, ...]) -> str | None:
    """Return the key of a jitted function for these argument types, or None if it cannot have a safe one."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = tuple(repr(getattr(numba.config, name, None)) for name in _NUMBA_SETTINGS)
    processor = dispatcher.targetctx.codegen().magic_tuple()
    digest = _CodeDigest()
    try:
        digest.add((versions, settings, processor, signature, dispatcher))
    except _UnknownValueError:
        return None
    return digest.hash.hexdigest()[:32]


def _is_library(module: str | None) -> bool:
    # The decorators of `jit` only set options, which each jitted function shows.
    return module == "dstoch.core.jit" or (module or "").partition(".")[0] in _LIBRARIES


def _is_named(value: object) -> bool:
    """Say whether this is a class or a function, and not an object that holds values of its own."""
    return callable(value) and isinstance(inspect.unwrap(value), type | FunctionType | BuiltinFunctionType)


class _CodeDigest:
    """A digest of values, in which a function stands for its code and for all that the code reaches."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[object, int] = {}

    def add(self, value: object) -> None:
        self._write(type(value).__name__)
        if isinstance(value, enum.Enum):
            self.add((type(value), value.name, value.value))
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._write(value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).hexdigest())
        elif isinstance(value, _PLAIN_VALUES + _PLAIN_NUMBA_TYPES):
            self._write(value)
        elif isinstance(value, GenericAlias | UnionType) or type(value).__module__ in ("typing", "__future__"):
            pass  # an annotation
        elif isinstance(value, tuple | list):
            self._add_each((type(value), *value))
        elif isinstance(value, dict):
            self._add_each(value.items())
        elif isinstance(value, set | frozenset):
            self._add_each(sorted(value, key=repr))
        elif isinstance(value, types.BaseTuple):
            self._add_each((getattr(value, "instance_class", None), *value))
        elif isinstance(value, np.ufunc):
            self._write(value.__name__)
        elif isinstance(value, ModuleType) or callable(value):
            self._add_definition(value)
        else:
            raise _UnknownValueError

    def _write(self, *parts: object) -> None:
        self.hash.update(repr(parts).encode())

    def _add_each(self, values: Iterable[object]) -> None:
        self._write("begin")
        for value in values:
            self.add(value)
        self._write("end")

    def _add_definition(self, value: object) -> None:
        """Add a function, class or module. One that was added before is named by its number, which ends recursion."""
        if not isinstance(value, Hashable):
            raise _UnknownValueError
        if value in self._seen:
            self._write(self._seen[value])
            return
        self._seen[value] = len(self._seen)
        if isinstance(value, ModuleType):
            self._add_module(value)
            return
        # Names count, because the machine code's symbols hold them and loading it imports the modules.
        module = getattr(value, "__module__", None)
        self._write(module, getattr(value, "__qualname__", None))
        if isinstance(value, Dispatcher):
            self.add((sorted(value.targetoptions.items()), value.locals))
            self._add_function(value.py_func)
        elif isinstance(value, _Intrinsic):
            self.add(value._defn)
        elif value is register_model or (_is_library(module) and _is_named(value)):
            pass
        elif isinstance(value, FunctionType):
            # numba can call a plain function only through an extension: an intrinsic, or an overload in any module.
            self._add_function(value)
            templates = [t for target, each in builtin_registry.globals if target is value for t in each.templates]
            self._add_each((inspect.getmodule(value), *(getattr(t, "_overload_func", None) for t in templates)))
        elif isinstance(value, enum.EnumType):
            self.add({name: member.value for name, member in value.__members__.items()})  # type: ignore[var-annotated]
        elif isinstance(value, type) and issubclass(value, tuple):
            self.add((getattr(value, "_fields", None), getattr(value, "_field_defaults", None)))
        elif isinstance(value, type):
            methods = [method for method in vars(value).values() if isinstance(method, FunctionType)]
            self._add_each((inspect.getmodule(value), *methods))
        else:
            raise _UnknownValueError

    def _add_function(self, function: FunctionType) -> None:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self.add((function.__defaults__, function.__kwdefaults__, cells))
        self._add_code(function.__code__, function.__globals__)

    def _add_code(self, code: CodeType, namespace: dict[str, object]) -> None:
        """Add bytecode, with each constant in place of its index, which a docstring shifts."""
        self._write(inspect.getargs(code), code.co_argcount, code.co_names, code.co_exceptiontable)
        instructions = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
        self._write([(each.opcode, None if each.opcode in dis.hasconst else each.arg) for each in instructions])
        for position, instruction in enumerate(instructions):
            if instruction.opcode in dis.hasconst:
                constant = code.co_consts[instruction.arg or 0]
                if isinstance(constant, CodeType):
                    self._add_code(constant, namespace)
                else:
                    self.add(constant)
            elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and instruction.argval in namespace:
                value = namespace[instruction.argval]
                # Of a module, only the attribute that is read counts.
                while isinstance(value, ModuleType) and not _is_library(value.__name__):
                    position += 1
                    if instructions[position].opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                        break
                    value = getattr(value, instructions[position].argval, None)
                self._write(instruction.argval)
                self.add(value)

    def _add_module(self, module: ModuleType) -> None:
        """Add a whole module: its syntax tree, which shows what it registers with numba, and the globals it names."""
        self._write(module.__name__)
        if _is_library(module.__name__):
            return
        try:
            tree = ast.parse(inspect.getsource(module))
        except (OSError, SyntaxError, TypeError) as error:
            raise _UnknownValueError from error
        names = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                names.add(node.id)
            elif isinstance(node, ast.alias):
                names.add(node.asname or node.name)
            elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
                del node.body[0]
            # numba does not read annotations.
            if isinstance(node, ast.FunctionDef):
                node.returns = None
            elif isinstance(node, ast.arg):
                node.annotation = None
        self._write(ast.dump(tree))
        self.add({name: value for name, value in vars(module).items() if name in names and not name.startswith("__")})
