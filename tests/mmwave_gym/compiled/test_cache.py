"""The kernels' cache, and kernels in other processes."""

import json
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys

import gymnasium as gym
import numba
import numpy as np
import pytest

from helpers import ROOT

NAME = "mmwave_gym:MmWave-v0"
CAN_FORK = "fork" in multiprocessing.get_all_start_methods()

OUTER = """
from mmwave_gym.compiled.jit import kernel
from mmwave_gym.probe import offset
from toy.callee import factor

@kernel
def compute(x):
    return factor() * x + offset()
"""
CALLEE = """
from mmwave_gym.compiled.jit import inner

@inner
def {}():
    return {}
"""
REPORT = "from toy.outer import compute; print([compute(10), len(compute.stats.cache_hits)])"


def run_python(program, folder, **variables):
    """Run a program in a new process, and return the JSON that it prints."""
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=folder,
        env=environment | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A copy of the package, and beside it a package of one kernel that calls into both."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "mmwave_gym", tmp_path / "mmwave_gym", ignore=skip)
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/__init__.py").touch()
    (tmp_path / "toy/outer.py").write_text(OUTER)
    (tmp_path / "toy/callee.py").write_text(CALLEE.format("factor", 2))
    (tmp_path / "mmwave_gym/probe.py").write_text(CALLEE.format("offset", 1))
    return tmp_path


def test_the_cache_is_used_until_a_function_in_another_file_changes(install):
    assert run_python(REPORT, install) == [21, 0]
    assert run_python(REPORT, install) == [21, 1]
    (install / "toy/callee.py").write_text(CALLEE.format("factor", 3))
    assert run_python(REPORT, install) == [31, 0]
    (install / "mmwave_gym/probe.py").write_text(CALLEE.format("offset", 5))
    assert run_python(REPORT, install) == [35, 0]


def test_a_version_never_reads_anothers_files_and_clears_them_out(install):
    run_python(REPORT, install)
    home = install / "toy/__pycache__"
    (index,) = home.rglob("*.nbi")
    # An index that names a class which has moved, both where Numba would put it and where we did.
    broken = pickle.dumps(numba.__version__) + b"cmmwave_gym.gone\nState\n."
    for path in (index, home / index.name):
        path.write_bytes(broken)
    (install / "toy/callee.py").write_text(CALLEE.format("factor", 3))
    assert run_python(REPORT, install) == [31, 0]
    assert len(list(home.iterdir())) == 1 and not index.exists()


def test_a_kill_between_index_and_code_leaves_nothing_stale(install):
    assert run_python(REPORT, install) == [21, 0]
    (install / "toy/callee.py").write_text(CALLEE.format("factor", 3))
    killed = (
        "import os, numba.core.caching as caching\n"
        "caching.IndexDataCacheFile._save_data = lambda *_: print(0, flush=True) or os._exit(0)\n"
    )
    assert run_python(killed + REPORT, install) == 0
    assert run_python(REPORT, install) == [31, 0]


def test_an_install_with_nowhere_to_write_runs_without_the_cache(install):
    # A file in the folder's place stops root too, which permissions would not.
    blocked = install / "toy/__pycache__"
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    assert run_python(REPORT, install, **homes) == [21, 0]
    assert not list(install.rglob("*.nbi"))


def test_the_kernels_give_the_same_as_plain_python_which_checks_every_index():
    program = """
import gymnasium, json, numpy
def rewards():
    for rules in (
        {},
        {"precoder": "none", "beam_pairs": 2},
        {"precoder": "none", "power": "mcs", "user_selection": "greedy"},
        {"power": "convex", "n_bs_beams": 3},
    ):
        sizes = {"n_ues": 4, "n_rf_chains": 3, "n_rbls": 9, "n_bs_antennas": 16, "n_bs_beams": 7}
        env = gymnasium.make("mmwave_gym:MmWaveDiscrete-v0", **sizes | rules)
        env.reset(seed=0)
        yield [env.step(0)[1], env.step(env.action_space.n - 1)[1]]
"""
    plain = run_python(f"{program}print(json.dumps([*rewards()]))", ROOT, NUMBA_DISABLE_JIT="1")
    exec(program, names := {})
    np.testing.assert_allclose(plain, [*names["rewards"]()])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("start", ["spawn", *["fork"] * CAN_FORK])
def test_the_id_works_in_a_new_worker(start):
    native, actions = gym.make_vec(NAME, 1), np.ones((1, 10), np.float32)
    native.reset(seed=3)
    expected = native.step(actions)[0]
    workers = gym.vector.AsyncVectorEnv([lambda: gym.make(NAME)], context=start)
    try:
        workers.reset(seed=3)
        np.testing.assert_array_equal(workers.step(actions)[0], expected)
    finally:
        workers.close(terminate=True)


@pytest.mark.skipif(not CAN_FORK, reason="This platform cannot fork.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_env_with_threads_goes_on_in_a_forked_child():
    envs, actions = gym.make_vec(NAME, 4, n_threads=2), np.ones((4, 10))
    envs.reset(seed=0)
    envs.step(actions)
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(envs.step(actions)[1]))
    child.start()
    try:
        np.testing.assert_array_equal(results.get(timeout=60), envs.step(actions)[1])
        child.join(60)
        assert child.exitcode == 0
    finally:
        child.kill()
        envs.close()


def test_every_kind_of_cell_plays_the_same_without_numba():
    program = """
import gymnasium, json, numpy
sizes = {"n_ues": 3, "n_rf_chains": 2, "n_rbls": 3, "n_bs_antennas": 16, "n_bs_beams": 7}
late = {"report_delay": 1, "report_noise": 0.1, "prediction_order": 2, "fading": "doppler"}
found = []
for more in {"fading": "delays"}, late | {"traffic": "xr"}, {"n_sites": 2, "traffic": "ftp"}:
    env = gymnasium.make("mmwave_gym:MmWave-v0", **sizes, **more)
    env.reset(seed=0)
    found += [env.step(numpy.ones(env.action_space.shape, "f"))[1] for _ in range(4)]
print(json.dumps(found))
"""
    exec(program, compiled := {})
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = subprocess.check_output([sys.executable, "-c", program], env=env, cwd=ROOT)
    assert json.loads(plain) == pytest.approx(compiled["found"], rel=1e-9)
