"""Imports point one way, and the light ones stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mmwave_gym

ROOT = Path(__file__).parents[1]
ABOVE_THE_CELL = ("agents", "baselines", "mmwave_lab", "torch", "stable_baselines3", "sb3_contrib")
FORBIDDEN = {
    "mmwave_gym": ABOVE_THE_CELL,
    "mmwave_gym/compiled": ("mmwave_gym.radio", "mmwave_gym.scheduling", "mmwave_gym.envs"),
    "mmwave_gym/radio": ("mmwave_gym.scheduling", "mmwave_gym.envs"),
    "mmwave_gym/scheduling": ("mmwave_gym.envs",),
    "baselines": ("agents", "mmwave_lab", "torch"),
    "agents": ("baselines", "mmwave_lab"),
}


def imported_names(file):
    """Every import of a file, those inside functions too."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    files = list((ROOT / folder).rglob("*.py"))
    prefixes = tuple(f"{name}." for name in FORBIDDEN[folder])
    wrong = [
        (file.name, name)
        for file in files
        for name in imported_names(file)
        if f"{name}.".startswith(prefixes)
    ]
    assert files and not wrong


def test_a_config_needs_no_numba_and_an_env_no_torch():
    program = f"""
import sys, gymnasium, mmwave_gym
mmwave_gym.Config(n_ues=3)
assert "numba" not in sys.modules
gymnasium.make("MmWave-v0"), gymnasium.make_vec("MmWaveDiscrete-v0", 2)
assert "numba" in sys.modules and not set(sys.modules) & set({ABOVE_THE_CELL})
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_every_public_name_exists_and_no_other():
    assert all(getattr(mmwave_gym, name).__name__ == name for name in mmwave_gym.__all__)
    assert not hasattr(mmwave_gym, "Megablock")
