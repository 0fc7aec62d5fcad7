"""A stand-in for CuPy with its signatures and refusals. It runs the real kernels on the CPU, and counts traffic.

The real array_api_compat.cupy and xrom's real CuPy backend are imported on top of it.

Launches are counted as CuPy 14.2 makes them. Each elementwise operation, reduction, gather and product is one. A
concatenation is one for each part. A batched product first copies each operand that is not contiguous, and a product
of two matrices copies one that is contiguous in neither order. A reshape copies where it cannot give a view.
"""

import contextlib
import importlib
import itertools
import operator
import sys
import types
from collections import Counter

import numpy as np

from . import cpu_kernels

counts = Counter()
log = []  # of (what, shape), for every launch and synchronisation
machine = types.SimpleNamespace(
    devices=2, current=0, free_bytes=2**32, pool_limit=0, error=None, contexts=set(), bound=False
)


def _launched(what, data, launches=1):
    """Whatever is computed comes out in C order."""
    counts["launches"] += launches
    log.extend([(what, np.shape(data))] * launches)
    return ndarray(np.asarray(data, order="C"))


def _copied(data):
    counts["copies"] += 1
    return _launched("copy", data.copy())


def _use_the_current_device():
    machine.contexts.add(machine.current)
    machine.bound = True


def clear():
    counts.clear()
    log.clear()


def launches_between_synchronisations():
    ends = [i for i, (what, _) in enumerate(log) if what == "synchronisation"]
    return [log[start + 1 : end] for start, end in itertools.pairwise([-1, *ends])]


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, view_of=None):
        if view_of is None:
            _use_the_current_device()
        self._data = np.asarray(data)
        self._device = machine.current if view_of is None else view_of._device

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    device = property(lambda self: Device(self._device))
    ndim = property(lambda self: self._data.ndim)
    T = property(lambda self: ndarray(_on_device(self).T))
    mT = property(lambda self: ndarray(_on_device(self).mT))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __bool__(self):
        return bool(asnumpy(self))

    def __float__(self):
        return float(asnumpy(self))

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if not all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            raise NotImplementedError("indexing by an array would synchronise or transfer")
        return ndarray(self._data[index], view_of=self)  # A view needs no work on the device.

    def __neg__(self):
        return _launched("negative", -_on_device(self))

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        data = _on_device(self)
        return self if data.dtype == dtype and not copy else _launched("cast", data.astype(dtype))

    def conj(self):
        return self


def conj(x):
    return _copied(_on_device(x))


def _on_device(value, scalars=False):
    if scalars and isinstance(value, int | float | np.generic):
        return value
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if value._device != machine.current:
        raise ValueError(f"The array is on device {value._device}, but the current device is {machine.current}")
    return value._data


def _binary(function):
    def apply(a, b):
        a = _on_device(a, True)
        b = _on_device(b, True)
        if len({x.dtype for x in (a, b) if getattr(x, "dtype", np.dtype(int)).kind == "f"}) > 1:
            raise TypeError("float32 meets float64")  # CuPy would promote, at twice the cost.
        if function is operator.__matmul__:
            batched = a.ndim > 2 or b.ndim > 2
            for operand in (a, b):
                if not (operand.flags.c_contiguous or (operand.flags.f_contiguous and not batched)):
                    _copied(operand)
        return _launched(function.__name__, function(a, b))

    return apply


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or", "gt", "lt", "ge", "le", "ne", "eq"):
    _function = _binary(getattr(operator, f"__{_name}__"))
    setattr(ndarray, f"__{_name}__", _function)
    setattr(ndarray, f"__r{_name}__", lambda a, b, function=_function: function(b, a))


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=bool(copy))
    data = np.array(a, dtype)
    counts.update(uploads=1, uploaded_bytes=data.nbytes)
    return ndarray(data)


def array(obj, dtype=None, copy=True, order="K", subok=False, ndmin=0, *, blocking=False):
    return asarray(obj, dtype, order, copy=copy)


def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    if not a._data.flags.c_contiguous:
        _copied(a._data)
    counts.update(synchronisations=1, downloaded_bytes=a._data.nbytes)
    log.append(("synchronisation", a.shape))
    return a._data.copy(order)


def ascontiguousarray(a, dtype=None):
    data = _on_device(a)
    dtype = dtype or data.dtype
    return a if data.flags.c_contiguous and data.dtype == dtype else _copied(data.astype(dtype))


def empty(shape, dtype=float, order="C"):
    return ndarray(np.full(shape, np.nan, dtype))


def zeros(shape, dtype=float, order="C"):
    return _launched("fill", np.zeros(shape, dtype))


def zeros_like(a, dtype=None, order="K", subok=None, shape=None):
    return _launched("fill", np.zeros_like(_on_device(a), dtype))


def eye(N, M=None, k=0, dtype=float, order="C"):
    return _launched("fill", np.eye(N, M, k, dtype), 2)


def concatenate(tup, axis=0, out=None, *, dtype=None, casting="same_kind"):
    return _launched("concatenate", np.concatenate([_on_device(a) for a in tup], axis), len(tup))


def stack(tup, axis=0, out=None, *, dtype=None, casting="same_kind"):
    return _launched("concatenate", np.stack([_on_device(a) for a in tup], axis), len(tup))


def take(a, indices, axis=None, out=None):
    return _launched("take", np.take(_on_device(a), _on_device(indices), axis, mode="wrap"))


def sum(a, axis=None, dtype=None, out=None, keepdims=False):
    return _launched("sum", _on_device(a).sum(axis, keepdims=keepdims))


def min(a, axis=None, out=None, keepdims=False):
    return _launched("min", _on_device(a).min(axis, keepdims=keepdims))


def max(a, axis=None, out=None, keepdims=False):
    return _launched("max", _on_device(a).max(axis, keepdims=keepdims))


def where(condition, x=None, y=None):
    return _launched("where", np.where(*map(_on_device, (condition, x, y))))


def moveaxis(a, source, destination):
    return ndarray(np.moveaxis(_on_device(a), source, destination))


def transpose(a, axes=None):
    return ndarray(np.transpose(_on_device(a), axes))


def broadcast_to(array, shape):
    return ndarray(np.broadcast_to(_on_device(array), shape))


def _elementwise(name):
    return (
        _binary(getattr(np, name))
        if getattr(np, name).nin == 2
        else lambda x: _launched(name, getattr(np, name)(_on_device(x)))
    )


def broadcast_arrays(*args):
    return [ndarray(a) for a in np.broadcast_arrays(*map(_on_device, args))]


def _reshape(a, newshape, order="C"):
    data = _on_device(a)
    try:
        return ndarray(np.reshape(data, newshape, copy=False))
    except ValueError:
        return ndarray(_copied(data)._data.reshape(newshape))


def _each_matrix(function, *stacks):
    """A singular matrix raises nothing. The launches are a copy, a table of pointers, and two of the library's."""
    counts[f"{'batched' if stacks[0].ndim > 2 else 'single'} {function.__name__}"] += 1
    result = np.full_like(stacks[-1], np.nan)
    for i in np.ndindex(stacks[0].shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            result[i] = function(*(stack[i] for stack in stacks))
    return _launched(function.__name__, result, 4)


def solve(a, b):
    if a.shape[:-1] not in (b.shape, b.shape[:-1]) or (b.ndim > 1 and b.ndim != a.ndim):
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K) for multidimensional b")
    counts["python loops over samples"] += a.ndim > 2 and a.shape[-1] > 256
    return _each_matrix(np.linalg.solve, _on_device(a), _on_device(b))


def inv(a):
    return _each_matrix(np.linalg.inv, _on_device(a))


def cholesky(a):
    return _each_matrix(np.linalg.cholesky, _on_device(a))


class RawModule:
    def __init__(self, code=None, *, path=None, options=(), backend="nvrtc", name_expressions=None):
        self._kernels = {name: cpu_kernels.build(code, name) for name in name_expressions}

    def get_function(self, name):
        def launch(grid, block, args, *, shared_mem=0):
            (blocks,) = grid
            (threads,) = block
            counts.update(["launches", "kernels", name.partition("<")[0]])
            log.append((name, grid))
            arguments = [_on_device(argument, scalars=True) for argument in args]
            self._kernels[name](blocks, threads, arguments, backwards=counts[name.partition("<")[0]] % 2)

        return launch


def _set_device(device):
    """From CUDA 12 on, this opens a context."""
    machine.current = device
    _use_the_current_device()


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else int(device)

    def __int__(self):
        return self.id

    def __enter__(self):
        self._before = machine.current
        _set_device(self.id)
        return self

    def __exit__(self, *exception):
        _set_device(self._before)


class CompileException(Exception):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


def _device_count():
    if machine.error:
        raise machine.error
    return machine.devices


def _memory():
    _use_the_current_device()
    return machine.free_bytes, 2**34


FUNCTIONS = [asarray, array, asnumpy, ascontiguousarray, empty, zeros, zeros_like, eye, concatenate, stack, take]
FUNCTIONS += [sum, min, max, where, moveaxis, transpose, broadcast_to, broadcast_arrays]
LINALG = [solve, inv, cholesky]
_DTYPES = "bool_ intp int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128"
_ELEMENTWISE = (
    "abs sqrt exp log log10 sin cos tan sinh cosh tanh arccos arcsin arctan arctan2 power isfinite"
    " add subtract multiply divide negative positive sign minimum maximum"
)
_ONLY_IMPORTED = "round arccosh arcsinh arctanh left_shift right_shift invert"


def _unmodelled(*args, **kwargs):
    raise NotImplementedError("the stand-in does not model this function")


def _modules():
    ndarray.reshape = _reshape
    contents = {
        "cupy": {
            **{function.__name__: function for function in FUNCTIONS},
            **{name: getattr(np, name) for name in (*_DTYPES.split(), "dtype", "finfo")},
            **dict.fromkeys(_ONLY_IMPORTED.split(), _unmodelled),
            "reshape": _reshape,
            **{name: _elementwise(name) for name in _ELEMENTWISE.split()},
            "conj": conj,
            "ndarray": ndarray,
            "RawModule": RawModule,
            "get_default_memory_pool": lambda: types.SimpleNamespace(
                free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: machine.pool_limit
            ),
        },
        "cupy.linalg": {"solve": solve, "inv": inv, "cholesky": cholesky, "lstsq": _unmodelled},
        "cupy.fft": {},
        "cupy.cuda": {"Device": Device},
        "cupy.cuda.device": {"Device": Device},
        "cupy.cuda.compiler": {"CompileException": CompileException},
        "cupy.cuda.driver": {"ctxGetCurrent": lambda: int(machine.bound)},
        "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
        "cupy.cuda.runtime": {
            "CUDARuntimeError": CUDARuntimeError,
            "getDeviceCount": _device_count,
            "getDevice": lambda: machine.current,
            "setDevice": _set_device,
            "memGetInfo": _memory,
        },
    }
    modules = {name: types.ModuleType(name) for name in contents}
    for name, module in modules.items():
        vars(module).update(contents[name], __all__=list(contents[name]), __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules


@contextlib.contextmanager
def installed():
    """Within this block `import cupy` gives the stand-in."""

    def remove():
        ours = [name for name in sys.modules if name.removeprefix("array_api_compat.").split(".")[0] == "cupy"]
        return {name: sys.modules.pop(name) for name in ours}

    cpu_kernels.require_compiler()
    real = remove()
    state = vars(machine).copy()
    sys.modules.update(_modules())
    clear()
    machine.contexts = set()
    try:
        yield importlib.import_module("cupy")
    finally:
        remove()
        sys.modules.update(real)
        vars(machine).update(state)
