"""Machine code for a pointwise `Program`, made by LLVM. A vector register holds one value at several points.

So the program's values never leave the processor. Compiling one takes some hundredths of a second.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from ..vectors import in_every_lane
from . import operations as op
from .operations import Program

_INDEX = ir.IntType(64)
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
# In NumPy's C interface, an array's object has the address of its entries first. Asking Python for it is far slower.
_ADDRESS_IN_AN_ARRAY = object.__basicsize__
_COMPARISONS = {op.LESS: "<", op.LESS_EQUAL: "<=", op.EQUAL: "=="}
_C_NAMES = {"power": "pow", "arctan2": "atan2", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}

Kernel = Callable[[bytes, bytes, int, int], None]
"""Takes two tables of int64, and the numbers of rows and columns.

The first table has the `id` of the results (rows, results, columns), and then that of each array that holds arguments.
The second has three numbers for each argument: its array's place in the first, the bytes from that array's start, and
the bytes between its rows.
"""


class _Arithmetic:
    """The emitter of a tape's operations, on vectors of one type."""

    def __init__(self, builder: Any, dtype: np.dtype, lanes: int) -> None:
        self._builder = builder
        self.number = ir.FloatType() if dtype == np.float32 else ir.DoubleType()
        self.vector = ir.VectorType(self.number, lanes)

    def constant(self, value: float) -> Any:
        """Return a vector with one `value` in every lane."""
        return ir.Constant(self.vector, [float(value)] * self.vector.count)

    def _call(self, name: str, kind: Any, *operands: Any) -> Any:
        module = self._builder.module
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * len(operands)), name)
        return self._builder.call(function, operands)

    def _intrinsic(self, name: str, *operands: Any) -> Any:
        return self._call(f"llvm.{name}.v{self.vector.count}{self.number.intrinsic_name}", self.vector, *operands)

    def _from_the_c_library(self, ufunc: np.ufunc, *operands: Any) -> Any:
        """Return a function of some vectors, lane by lane and in double precision."""
        builder = self._builder
        name = _C_NAMES.get(ufunc.__name__, ufunc.__name__)
        result = self.constant(0)
        for lane in map(_INDEX, range(self.vector.count)):
            numbers = [builder.fpext(builder.extract_element(one, lane), ir.DoubleType()) for one in operands]
            value = self._call(name, ir.DoubleType(), *numbers)
            result = builder.insert_element(result, builder.fptrunc(value, self.number), lane)
        return result

    def _is(self, relation: str, a: Any, b: Any) -> Any:
        """Return 1 in the lanes where a `relation` holds, and 0 in the others."""
        return self._builder.select(self._builder.fcmp_ordered(relation, a, b), self.constant(1), self.constant(0))

    def _unless_nan(self, a: Any, value: Any) -> Any:
        """Return a `value`, but NaN wherever `a` is, as NumPy's functions do."""
        return self._builder.select(self._builder.fcmp_unordered("uno", a, a), a, value)

    def result(self, operation: int, a: Any, b: Any, c: Any) -> Any:
        """Return the result of one operation. It reads as many of the operands as it needs."""
        builder = self._builder
        zero = self.constant(0)
        simple = {op.ADD: builder.fadd, op.SUBTRACT: builder.fsub, op.MULTIPLY: builder.fmul, op.DIVIDE: builder.fdiv}
        if operation in simple:
            return simple[operation](a, b)
        if operation in _COMPARISONS:
            return self._is(_COMPARISONS[operation], a, b)
        match operation:
            case op.MULTIPLY_ADD:
                return self._intrinsic("fmuladd", a, b, c)
            case op.NEGATE:
                return builder.fneg(a)
            case op.SQRT:
                return self._intrinsic("sqrt", a)
            case op.ABS:
                return self._intrinsic("fabs", a)
            case op.MAXIMUM | op.MINIMUM:
                relation = ">" if operation == op.MAXIMUM else "<"
                return self._unless_nan(a, builder.select(builder.fcmp_ordered(relation, a, b), a, b))
            case op.CHOOSE:
                return builder.select(builder.fcmp_unordered("!=", a, zero), b, c)
            case op.IS_FINITE:
                return self._is("<", self._intrinsic("fabs", a), self.constant(math.inf))
            case op.SIGN:
                return self._unless_nan(a, builder.fsub(self._is(">", a, zero), self._is("<", a, zero)))
        ufunc = op.UFUNCS[operation]
        return self._from_the_c_library(ufunc, *(a, b)[: ufunc.nin])


def _loop(builder: Any, end: Any, step: int, body: Callable[[Any], None]) -> None:
    """Emit a loop from 0 to an `end`, which must be positive. `body` emits one round, given the counter."""
    before = builder.block
    start = builder.append_basic_block()
    builder.branch(start)
    builder.position_at_end(start)
    counter = builder.phi(_INDEX)
    counter.add_incoming(_INDEX(0), before)
    body(counter)
    following = builder.add(counter, _INDEX(step))
    counter.add_incoming(following, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", following, end), start, after)
    builder.position_at_end(after)


def _module(program: Program, dtype: np.dtype, lanes: int, varies: tuple[bool, ...]) -> Any:
    """Return LLVM's module of a `Kernel`. The arguments are those of `kernel`."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [*[_INDEX.as_pointer()] * 2, _INDEX, _INDEX]), "run")
    arrays, places, rows, columns = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    arithmetic = _Arithmetic(builder, dtype, lanes)
    vector = arithmetic.vector
    row_bytes = builder.mul(columns, _INDEX(dtype.itemsize))

    def address_of(array: Any) -> Any:
        identity = builder.load(builder.gep(arrays, [array]), align=1)
        return builder.load(builder.inttoptr(builder.add(identity, _INDEX(_ADDRESS_IN_AN_ARRAY)), _INDEX.as_pointer()))

    results = address_of(_INDEX(0))

    def start_of(argument: int, row: Any) -> Any:
        entries = [builder.gep(places, [_INDEX(3 * argument + part)]) for part in range(3)]
        array, offset, stride = (builder.load(entry, align=1) for entry in entries)
        return builder.add(builder.add(address_of(array), offset), builder.mul(row, stride))

    def loaded(argument: int, start: Any, offset: Any) -> Any:
        if varies[argument]:
            return builder.load(builder.inttoptr(builder.add(start, offset), vector.as_pointer()), align=1)
        return in_every_lane(builder, vector, builder.load(builder.inttoptr(start, arithmetic.number.as_pointer())))

    def for_a_row(row: Any) -> None:
        starts = [start_of(argument, row) for argument in range(len(varies))]
        first_result = builder.add(results, builder.mul(builder.mul(row, _INDEX(program.results)), row_bytes))
        last = builder.sub(columns, _INDEX(lanes))

        def for_some_columns(column: Any) -> None:
            column = builder.select(builder.icmp_signed("<", column, last), column, last)  # The last round overlaps.
            offset = builder.mul(column, _INDEX(dtype.itemsize))
            registers = dict[int, Any]()
            for operation, target, *read in program.code.tolist():
                if operation == op.LOAD:
                    registers[target] = loaded(read[0], starts[read[0]], offset)
                elif operation == op.CONSTANT:
                    registers[target] = arithmetic.constant(program.constants[read[0]])
                elif operation == op.STORE:
                    address = builder.add(builder.add(first_result, builder.mul(row_bytes, _INDEX(target))), offset)
                    builder.store(registers[read[0]], builder.inttoptr(address, vector.as_pointer()), align=1)
                else:
                    registers[target] = arithmetic.result(operation, *(registers[one] for one in read))

        _loop(builder, columns, lanes, for_some_columns)

    _loop(builder, rows, 1, for_a_row)
    builder.ret_void()
    return module


@cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of this machine's processor."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.get_host_cpu_name(), get_host_cpu_features()


def kernel(program: Program, dtype: np.dtype, lanes: int, varies: tuple[bool, ...]) -> Kernel:
    """Return the machine code that runs a `program` on tables of one `dtype`, with at least `lanes` columns.

    An argument's entries lie side by side in each row if it `varies` along that. Otherwise a row has only one.
    """
    text = str(_module(program, dtype, lanes, varies))
    with global_compiler_lock:  # Numba shares LLVM.
        name, features = _processor()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            name, features, jit=True
        )
        engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
        engine.finalize_object()
        function: Any = _SIGNATURE(engine.get_function_address("run"))
    function.engine = engine  # The code lives as long as this does.
    found: Kernel = function
    return found
