"""Imports point one way, and the light ones stay light."""

import ast
import collections
import graphlib
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest

from helpers import ROOT

ABOVE_THE_CELL = ("agents", "baselines", "mmwave_lab", "torch", "stable_baselines3", "sb3_contrib")
# From the top down. The files at the top of mmwave_gym, such as config.py, are its lowest layer.
LAYERS = [
    *(
        f"mmwave_lab.{name}"
        for name in ("cli", "paper", "evaluation", "experiments", "policies", "playing", "results")
    ),
    "agents",
    "baselines",
    *(
        f"mmwave_gym.{name}"
        for name in ("envs", "cell", "world", "importing", "scheduling", "radio", "compiled")
    ),
    "mmwave_gym",
]
FACES = ("mmwave_gym", "mmwave_lab")  # These two files only export what is inside their package.
FORBIDDEN = {
    "mmwave_gym": ABOVE_THE_CELL,
    "baselines": ("agents", "mmwave_lab", "torch"),
    "agents": ("baselines", "mmwave_lab"),
}
SOURCES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for package in ("mmwave_gym", "baselines", "agents", "mmwave_lab")
    for file in (ROOT / package).rglob("*.py")
}


def imported_names(file):
    """Every import of a file: those inside functions, and those for type checkers, too."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def import_graph():
    """For each of our modules, those of ours that it imports."""
    return {
        module: {n if n in SOURCES else n.rpartition(".")[0] for n in imported_names(file)}
        & SOURCES.keys()
        for module, file in SOURCES.items()
    }


def upward(graph):
    def depth(module):
        return next(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))

    # Inside a package, its face lies above everything.
    return [
        (module, other)
        for module, others in graph.items()
        for other in others
        if module not in FACES
        and (
            other == "mmwave_lab"
            or depth(other) < depth(module)
            or (other in FACES and module.startswith(other))
        )
    ]


def test_no_import_goes_up_a_layer():
    assert upward(import_graph()) == []
    for wrong in [
        ("mmwave_gym.cell.step", "mmwave_gym.envs.step"),
        ("mmwave_gym.config", "mmwave_gym.radio.mcs"),
        ("mmwave_gym.radio.mcs", "mmwave_gym"),
        ("mmwave_lab.results.plots", "mmwave_lab.paper.measuring"),
    ]:
        assert upward({wrong[0]: {wrong[1]}}) == [wrong]


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph()
    graphlib.TopologicalSorter(graph).prepare()
    graph["mmwave_lab.results.scores"].add("mmwave_lab.results.result")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_packages_stay_apart(folder):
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


PUBLIC = {
    "mmwave_gym": "TASKS Allocation ChannelSet Config MegaBlock import_channels parallel_env "
    "split_observation transmit",
    "baselines": "NAMES make",
    "agents": "PRETRAINED SHIPPED Agent DQNSettings ESSettings PPOSettings SB3VecEnv load "
    "train trained_config",
    "mmwave_lab": "Entry Result Sweep benchmark evaluate replay sweep",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_just_these(name):
    package = import_module(name)
    assert package.__all__ == PUBLIC[name].split()
    for each in package.__all__:
        assert each.isupper() == (getattr(getattr(package, each), "__name__", None) != each)
    assert not hasattr(package, "Megablock")


def test_the_longer_paths_that_users_were_given_still_lead_somewhere():
    assert resolve_name("mmwave_lab.evaluation:evaluate") is resolve_name("mmwave_lab:evaluate")
    assert resolve_name("mmwave_lab.results:Result") is resolve_name("mmwave_lab:Result")
    assert resolve_name("mmwave_gym.tasks:env_id")("xr") == "MmWave-XR-v0"
    assert resolve_name("mmwave_gym.seeds:TRAINING").start == 2**62


def test_no_folder_is_crowded():
    folders = collections.Counter(x.parent for x in SOURCES.values() if x.name != "__init__.py")
    watched = ROOT / "mmwave_lab", ROOT / "mmwave_gym/envs", ROOT / "agents"
    sizes = [n for folder, n in folders.items() if any(map(folder.is_relative_to, watched))]
    assert 0 < max(sizes) <= 13


def test_tests_mirror_the_source_and_none_imports_another():
    for file in (ROOT / "tests").rglob("test_*.py"):
        assert (ROOT / file.parent.relative_to(ROOT / "tests")).is_dir()
        assert not [name for name in imported_names(file) if "test_" in name], file
