"""The lanes: compiled, each function means what its NumPy body says, as vector instructions."""

import re

import gymnasium as gym
import llvmlite.binding as llvm
import numba
import numpy as np
import pytest

from mmwave_gym.cell.state import State
from mmwave_gym.checks import InputError
from mmwave_gym.compiled import elementary, jit, lanes
from mmwave_gym.compiled.jit import zeros
from mmwave_gym.compiled.lanes import LANES, load, load_complex, store
from mmwave_gym.envs.step import take_turns


def every_function(real, pairs, table, out, complex_out):
    a, b, places = load(real, 0), load(real, 1), load(real, 2)
    z, w = load_complex(pairs, 0, 1), load_complex(pairs, 1, 0)
    lanes.prefetch(real, 1)
    mantissa, exponent = lanes.frexp(lanes.abs2(z))
    moved = load(real, 0)
    moved += b
    moved *= 3
    moved -= 0.5
    moved /= b
    real_results = (
        a + b, a - 2, 2.5 - a, a * b, 3 * a, a / b, 1.0 / a, moved,
        lanes.splat(1.5), lanes.splat(2),
        lanes.maximum(a, b), lanes.minimum(a, b), lanes.maximum(a, 0.0),
        lanes.where(a < b, a, 7), lanes.where(a <= b, 1.0, 0.0), lanes.where(a == b, 1.0, b),
        lanes.where((a > 0.0) & (b >= a), 1.0, 0.0), lanes.where((a > 0) | (b > 0), 1.0, 0.0),
        lanes.where(lanes.splat(0.0) < a, 1.0, 0.0),
        lanes.splat(1.0 if lanes.any_lane(a > 2.0) else 0.0),
        lanes.splat(lanes.lane(a, 5)), lanes.splat(lanes.lane_sum(b)),
        lanes.splat(lanes.lane_max(b)), lanes.look_up(table, places),
        lanes.real_part(z), lanes.abs2(z), lanes.sqrt(lanes.abs2(w)), lanes.rint(a),
        mantissa, exponent,
    )  # fmt: skip
    complex_results = (
        z + w, z - w, z * w, z + a, a - z, z * a, a * (1 + 2j), z * (2 - 1j), z / b,
        lanes.splat(1j), lanes.make_complex(a, b), lanes.conj(z), lanes.where(a > b, z, 1.0),
        lanes.splat(lanes.lane(z, 3)), lanes.make_complex(lanes.imaginary_part(z), b),
    )  # fmt: skip
    for place in range(len(real_results)):
        store(out, place, real_results[place])
    for place in range(len(complex_results)):
        store(complex_out, place, complex_results[place])


def elementary_functions(x, phasors, logs):
    for place in range(len(x)):
        store(phasors, place, elementary.phasor(load(x, place)))
        store(logs, place, elementary.log(load(x, place)))


compiled_functions = numba.njit(error_model="numpy")(every_function)
compiled_elementary = numba.njit(error_model="numpy")(elementary_functions)


def arguments(seed):
    rng = np.random.default_rng(seed)
    real = rng.normal(size=(3, LANES))
    real[0, :4] = real[1, 0], 0.5, 1.5, np.nan  # a tie, two halves to round, and a NaN
    real[:2] = real[:2, rng.permutation(LANES)]
    real[2] = rng.integers(15, size=LANES)
    pairs, table = rng.normal(size=(2, 3, 2, LANES)), rng.normal(size=15)
    return real, pairs, table, np.zeros((40, LANES)), np.zeros((20, 2, LANES))


def test_each_compiled_function_equals_its_numpy_body():
    for seed in range(30):
        plain, compiled = arguments(seed), arguments(seed)
        every_function(*plain)
        compiled_functions(*compiled)
        np.testing.assert_allclose(compiled[3], plain[3], rtol=1e-13, atol=1e-14)
        # NumPy lets a NaN in one part of a complex number spread to the other.
        known = ~np.isnan(plain[0][0])
        np.testing.assert_allclose(compiled[4][..., known], plain[4][..., known], atol=1e-13)


def test_the_step_runs_on_vector_instructions():
    gym.make("mmwave_gym:MmWave-v0").reset(seed=0)
    step, ideal = take_turns.py_func, lambda types: types[2].types[State._fields.index("queues")]
    dispatcher, signature = next(
        (each, types)
        for (kernel, types), each in jit._variants.items()
        if kernel.py_func is step and ideal(types) == numba.types.none
    )
    # The text of a kernel that came from the cache is gone, but its bitcode is in the cache's file.
    key = dispatcher._cache._index_key(signature, dispatcher.targetctx.codegen())
    _, _, (_, bitcode) = dispatcher._cache._cache_file.load(key)[0]
    module = llvm.parse_bitcode(bitcode)
    code = str(module)
    for instruction in ("fadd", "fmul", "fdiv"):
        wide, narrow = (code.count(f"{instruction} {x}") for x in (f"<{LANES} x double>", "double"))
        assert wide >= 10 and (wide > narrow or instruction == "fdiv"), (instruction, wide, narrow)
    packed_multiply = r"mulpd|fmul(\.2d|\s+v\d+\.2d)"  # on x86, and on ARM
    assembly = dispatcher.targetctx.codegen()._tm.emit_assembly(module)
    assert len(re.findall(packed_multiply, assembly)) >= 100


def run_elementary(x):
    x = np.reshape(x, (-1, LANES))
    phasors, logs = np.zeros((len(x), 2, LANES)), np.zeros(x.shape)
    compiled_elementary(x, phasors, logs)
    return (phasors[:, 0] + 1j * phasors[:, 1]).ravel(), logs.ravel()


def test_phasor_is_accurate_after_any_number_of_turns():
    rng = np.random.default_rng(0)
    turns = np.r_[np.arange(-8, 8) / 8, rng.uniform(-1, 1, 4000), rng.uniform(-1e7, 1e7, 4000)]
    exact = np.exp(2j * np.pi * (turns - np.rint(turns)))
    assert np.abs(run_elementary(turns)[0] - exact).max() < 1e-13


def test_log_is_accurate_over_the_whole_range():
    rng = np.random.default_rng(0)
    x = np.r_[2.0 ** (np.arange(-4, 4) / 2), rng.uniform(0.5, 2, 4000)]
    x = np.r_[x, 10 ** rng.uniform(-300, 300, 4000), 1 + 1e-9 * rng.random(8)]
    np.testing.assert_allclose(run_elementary(x)[1], np.log(x), rtol=1e-12)


def test_arrays_start_on_a_cache_line():
    for size in range(1, 20):
        array = zeros(size, 3)
        assert array.ctypes.data % 64 == 0 and array.shape == (size, 3) and not array.any()


def test_an_array_past_the_limit_is_refused():
    with pytest.raises(InputError, match="GiB"):
        zeros(10**6, 10**6)
