"""Teaches Numba the functions of `lanes.py`, as LLVM vector instructions.

Each function gets a rule for its result's type, and an emitter. Emitters see lanes and scalars
alike as a list of parts: [real], [real, imaginary] or [mask].
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from mmwave_gym.compiled import lanes
from mmwave_gym.compiled.lanes import LANES, SPLITMIX_ROUNDS, SPLITMIX_STEP

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
Parts = list[Any]


class LanesType(types.Type):
    """Real lanes, complex lanes or a mask."""

    def __init__(self, kind: str, parts: Parts) -> None:
        self.layout = ir.LiteralStructType(parts)
        super().__init__(f"{kind}_lanes")


REAL = LanesType("real", [_VECTOR])
COMPLEX = LanesType("complex", [_VECTOR, _VECTOR])
MASK = LanesType("mask", [ir.VectorType(ir.IntType(1), LANES)])


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.layout)


def _widest(*kinds: Any) -> LanesType:
    return COMPLEX if any(k == COMPLEX or isinstance(k, types.Complex) for k in kinds) else REAL


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return kind, context.make_array(kind)(context, builder, value)
    if isinstance(kind, LanesType):
        return [builder.extract_value(value, i) for i in range(len(kind.layout.elements))]
    if isinstance(kind, types.Complex):
        number = context.make_complex(
            builder, types.complex128, context.cast(builder, value, kind, types.complex128)
        )
        scalars = [number.real, number.imag]
    else:
        scalars = [context.cast(builder, value, kind, types.float64)]
    firsts = [builder.insert_element(_VECTOR(ir.Undefined), x, _INDEX(0)) for x in scalars]
    return [_shuffle(builder, first, [0] * LANES) for first in firsts]


def _define(
    function: Any,
    result: Any,
    emit: Callable[..., Any],
    indices: slice = slice(0),
) -> None:
    """Register `function`. `result` is a type, or a rule for one. `indices` stay integers."""
    is_operator = function.__module__ != lanes.__name__

    class Typer(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            if is_operator and not any(isinstance(kind, LanesType) for kind in kinds):
                return None
            kind = result if isinstance(result, types.Type) else result(*kinds)
            return kind(*map(types.unliteral, kinds))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            context.cast(builder, value, kind, types.intp)
            if place in range(len(values))[indices]
            else _unpack(context, builder, kind, value)
            for place, (kind, value) in enumerate(zip(signature.args, values, strict=True))
        ]
        out, kind = emit(builder, *operands), signature.return_type
        if isinstance(kind, LanesType | types.Complex):
            return cgutils.make_anonymous_struct(builder, out, context.get_value_type(kind))
        if isinstance(kind, types.UniTuple):
            pair = [cgutils.make_anonymous_struct(builder, [part]) for part in out]
            return context.make_tuple(builder, kind, pair)
        return context.get_dummy_value() if kind == types.none else out[0]

    infer_global(function)(Typer)
    operator_forms = [
        (LanesType,),
        (LanesType, LanesType),
        (LanesType, types.Number),
        (types.Number, LanesType),
    ]
    for form in operator_forms if is_operator else [(types.VarArg(types.Any),)]:
        lower_builtin(function, *form)(lower)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    shape = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, vectors)


def _each(instruction: Callable[..., Any], a: Parts, b: Parts) -> Parts:
    zero = [_VECTOR([0.0] * LANES)]
    size = max(len(a), len(b))
    return [instruction(x, y) for x, y in zip((a + zero)[:size], (b + zero)[:size], strict=True)]


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    if len(a) == 1 or len(b) == 1:
        return [builder.fmul(x, y) for x in a for y in b]
    return [
        _call(builder, "fmuladd", a[0], b[0], builder.fneg(builder.fmul(a[1], b[1]))),
        _call(builder, "fmuladd", a[0], b[1], builder.fmul(a[1], b[0])),
    ]


def _multiply_add(builder: Any, a: Parts, b: Parts, c: Parts) -> Parts:
    fused = partial(_call, builder, "fmuladd")
    if len(b) == 1:
        return [fused(a[0], b[0], c[0]), fused(a[1], b[0], c[1])]
    return [
        fused(a[0], b[0], fused(builder.fneg(a[1]), b[1], c[0])),
        fused(a[0], b[1], fused(a[1], b[0], c[1])),
    ]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (real_divisor,) = b
    return [builder.fdiv(x, real_divisor) for x in a]


def _pick(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _reduce(builder: Any, combine: Callable[..., Any], vector: Any) -> Parts:
    half = LANES
    while half := half // 2:
        vector = combine(vector, _shuffle(builder, vector, [i ^ half for i in range(LANES)]))
    return [builder.extract_element(vector, _INDEX(0))]


def _pointers(builder: Any, operand: Any, index: Any, n_parts: int) -> Parts:
    kind, array = operand
    if (kind.dtype, kind.layout, kind.ndim) != (types.float64, "C", len(index) + n_parts):
        raise TypeError(f"{len(index)} indices do not leave lanes of {kind}")
    offset = cgutils.intp_t(0)
    for size, place in zip(cgutils.unpack_tuple(builder, array.shape), index, strict=False):
        offset = builder.add(builder.mul(offset, size), place)
    first = builder.gep(array.data, [builder.mul(offset, cgutils.intp_t(n_parts * LANES))])
    parts = [builder.gep(first, [cgutils.intp_t(part * LANES)]) for part in range(n_parts)]
    return [builder.bitcast(part, _VECTOR.as_pointer()) for part in parts]


def _loader(n_parts: int) -> Callable[..., Parts]:
    return lambda builder, array, *index: [
        builder.load(pointer, align=8) for pointer in _pointers(builder, array, index, n_parts)
    ]


def _store(builder: Any, array: Any, *rest: Any) -> None:
    *index, value = rest
    for part, pointer in zip(value, _pointers(builder, array, index, len(value)), strict=True):
        builder.store(part, pointer, align=8)


def _prefetch(builder: Any, array: Any, *index: Any) -> None:
    pointer = builder.bitcast(_pointers(builder, array, index, 1)[0], cgutils.voidptr_t)
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    builder.call(function, [pointer, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, soon, as data


def _look_up(builder: Any, table: Any, index: Parts) -> Parts:
    places, out = builder.fptosi(index[0], ir.VectorType(_INDEX, LANES)), _VECTOR(ir.Undefined)
    for i in map(_INDEX, range(LANES)):
        entry = builder.load(builder.gep(table[1].data, [builder.extract_element(places, i)]))
        out = builder.insert_element(out, entry, i)
    return [out]


def _word(number: int) -> Any:
    return _WORDS([number % 2**64] * LANES)


def _frexp(builder: Any, value: Parts) -> Parts:
    bits = builder.bitcast(value[0], _WORDS)
    mantissa = builder.or_(builder.and_(bits, _word(2**52 - 1)), _word(1022 << 52))
    exponent = builder.sub(builder.lshr(bits, _word(52)), _word(1022))
    return [builder.bitcast(mantissa, _VECTOR), builder.sitofp(exponent, _VECTOR)]


def _power_of_two(builder: Any, exponent: Parts) -> Parts:
    # Added to 2**52, a whole number lands in the lowest bits, which spares a slow conversion.
    biased = builder.fadd(exponent[0], _VECTOR([2.0**52 + 1023] * LANES))
    return [builder.bitcast(builder.shl(builder.bitcast(biased, _WORDS), _word(52)), _VECTOR)]


def _uniforms(builder: Any, key: Any, first: Any) -> Parts:
    start = builder.add(key, builder.mul(first, first.type(SPLITMIX_STEP)))
    z = _shuffle(builder, builder.insert_element(_word(0), start, _INDEX(0)), [0] * LANES)
    z = builder.add(z, _WORDS([(lane + 1) * SPLITMIX_STEP % 2**64 for lane in range(LANES)]))
    for shift, factor in SPLITMIX_ROUNDS:
        z = builder.mul(builder.xor(z, builder.lshr(z, _word(shift))), _word(factor))
    # The top 52 bits, as the mantissa of a number from 1 to 2.
    above_one = builder.bitcast(builder.or_(builder.lshr(z, _word(12)), _word(1023 << 52)), _VECTOR)
    return [builder.fsub(above_one, _VECTOR([1 - 2.0**-53] * LANES))]


def _any_lane(builder: Any, mask: Parts) -> Parts:
    bits = builder.bitcast(mask[0], ir.IntType(LANES))
    return [builder.icmp_unsigned("!=", bits, bits.type(0))]


def _comparison(sign: str) -> Callable[..., Parts]:
    return lambda builder, a, b: [builder.fcmp_ordered(sign, a[0], b[0])]


for _name, _emit in {
    "add": lambda ir_, a, b: _each(ir_.fadd, a, b),
    "sub": lambda ir_, a, b: _each(ir_.fsub, a, b),
    "mul": _multiply,
    "truediv": _divide,
}.items():
    _define(getattr(operator, _name), _widest, _emit)
    _define(getattr(operator, f"i{_name}"), _widest, _emit)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), MASK, _comparison(_sign))
_define(operator.and_, MASK, lambda ir_, a, b: [ir_.and_(a[0], b[0])])
_define(operator.or_, MASK, lambda ir_, a, b: [ir_.or_(a[0], b[0])])

_define(lanes.splat, _widest, lambda _, value: value)
_define(lanes.load, REAL, _loader(1), indices=slice(1, None))
_define(lanes.load_complex, COMPLEX, _loader(2), indices=slice(1, None))
_define(lanes.store, types.none, _store, indices=slice(1, -1))
_define(lanes.prefetch, types.none, _prefetch, indices=slice(1, None))
_define(lanes.multiply_add, COMPLEX, _multiply_add)
_define(lanes.where, _widest, lambda ir_, m, a, b: _each(lambda x, y: ir_.select(m[0], x, y), a, b))
_define(lanes.maximum, REAL, lambda ir_, a, b: [_pick(ir_, ">", a[0], b[0])])
_define(lanes.minimum, REAL, lambda ir_, a, b: [_pick(ir_, "<", a[0], b[0])])
_define(lanes.any_lane, types.boolean, _any_lane)
_define(
    lanes.lane,
    lambda kind, _: types.complex128 if kind == COMPLEX else types.float64,
    lambda ir_, value, index: [ir_.extract_element(part, index) for part in value],
    indices=slice(1, None),
)
_define(lanes.lane_sum, types.float64, lambda ir_, a: _reduce(ir_, ir_.fadd, a[0]))
_define(
    lanes.lane_max,
    types.float64,
    lambda ir_, a: _reduce(ir_, lambda x, y: _pick(ir_, ">", x, y), a[0]),
)
_define(lanes.reverse, COMPLEX, lambda ir_, a: [_shuffle(ir_, x, [*range(LANES)][::-1]) for x in a])
_define(lanes.look_up, REAL, _look_up)
_define(lanes.make_complex, COMPLEX, lambda _, real, imag: real + imag)
_define(lanes.conj, COMPLEX, lambda ir_, a: [a[0], ir_.fneg(a[1])])
_define(lanes.real_part, REAL, lambda _, a: a[:1])
_define(lanes.imaginary_part, REAL, lambda _, a: a[1:])
_define(lanes.abs2, REAL, lambda ir_, a: [_call(ir_, "fmuladd", a[0], a[0], ir_.fmul(a[1], a[1]))])
_define(lanes.sqrt, REAL, lambda ir_, a: [_call(ir_, "sqrt", a[0])])
_define(lanes.rint, REAL, lambda ir_, a: [_call(ir_, "rint", a[0])])
_define(lanes.frexp, types.UniTuple(REAL, 2), _frexp)
_define(lanes.power_of_two, REAL, _power_of_two)
_define(lanes.uniforms, REAL, _uniforms, indices=slice(None))
