"""Kept work is never another program's, and finished work is never lost."""

import errno
import fcntl
import itertools
import os
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import agents
from mmwave_gym import files
from mmwave_lab import Sweep, benchmark, evaluate, sweep
from mmwave_lab.cli import main

from helpers import ROOT

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
SHORT, OVER = {"n_blocks": 6}, {"n_rf_chains": [2, 3]}
# It turns the heuristic round in drops with so many beams, which few have.
POLICY = """
from mmwave_gym import split_observation
{top}
def policy(observation):
    seen = split_observation(observation)
    return seen.relative_coefficient * (-1 if seen.in_use.sum() == {rare} else 1)
"""
PLACES = {
    "the file": ("mine.py", POLICY.format(top="", rare="{}")),
    "a helper": ("rare.py", "N = {}", POLICY.format(top="import rare", rare="rare.N")),
    "a late import": ("rare.py", "N = {}", POLICY.format(top="", rare="__import__('rare').N")),
    "a data file": ("rare.txt", "{}", POLICY.format(top="", rare="int(open('rare.txt').read())")),
}
KILLER = """
import os
def policy(observation):
    if os.path.exists("kill"):
        raise KeyboardInterrupt
    return observation[:10]
"""


def put(place, number):
    name, text, *policy = PLACES[place]
    Path("mine.py").write_text("".join(policy))
    Path(name).write_text(text.format(number))


@pytest.fixture
def killer():
    Path("killer.py").write_text(KILLER)
    Path("kill").touch()
    return "killer.py:policy"


def run_command(command, policies, out):
    """Return the scores [drops] of the first policy, and what is printed."""
    if command == "sweep":
        found = sweep(policies, {"n_rf_chains": [4]}, SHORT, 20, out=out)
        return found.results[4,].policies[policies[0]].score_per_drop, repr(found)
    found = benchmark(policies, "paper", 20, out=out)
    return found.result("paper", policies[0]).policies[policies[0]].score_per_drop, repr(found)


@pytest.mark.parametrize("command", ["sweep", "benchmark"])
@pytest.mark.parametrize("place", [*PLACES, "nowhere"])
def test_a_change_that_few_drops_meet_is_played_again(command, place, killer, monkeypatch):
    monkeypatch.setattr("mmwave_lab.experiments.rows.CHECKED_DROPS", 1)
    policies = ["mine.py:policy", killer]
    put("a data file" if place == "nowhere" else place, 7)
    before, _ = run_command(command, policies[:1], None)
    with pytest.raises(KeyboardInterrupt):
        run_command(command, policies, "out")
    Path("kill").unlink()
    if place != "nowhere":
        put(place, 0)
    resumed, text = run_command(command, policies, "out")
    fresh, _ = run_command(command, policies[:1], None)
    assert np.array_equal(resumed, fresh)
    assert bool(re.search("Kept .*mine.py", text)) == ("assumed" in text) == (place == "nowhere")
    assert place == "nowhere" or (before[0] == fresh[0] and 0 < (before != fresh).sum() < 8)
    assert not [x for x in Path("out").glob("*/*") if not x.name.startswith("00000000")]


def test_a_killed_study_plays_a_changed_baseline_again():
    ignored = shutil.ignore_patterns("__pycache__", "shipped", "scores")
    for package in ("mmwave_gym", "mmwave_lab", "agents", "baselines"):
        shutil.copytree(ROOT / package, package, ignore=ignored)
    program = """
import os, sys
from pathlib import Path
from mmwave_gym import Config
from mmwave_lab.experiments.store import Store
from mmwave_lab.paper.measuring import measure
from mmwave_lab.paper.studies import Point
class Deadly(Store):
    def put(self, about, *rest, **more):
        super().put(about, *rest, **more)
        if about[2] == 3 and os.path.exists("kill"):
            os.kill(os.getpid(), 9)
point = Point("round-robin", 1, 3, n_bs_beams=6)
base = Config(n_blocks=3, n_rbls=1, n_bs_antennas=8)
print(measure({point: 6}, base, Deadly(Path(sys.argv[1]), 0), jobs=1)[point][0].tolist())
"""

    def study(out):
        env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": "."}
        return subprocess.run([sys.executable, "-c", program, out], env=env, capture_output=True)

    Path("kill").touch()
    assert study("one").returncode == -9
    Path("kill").unlink()
    shutil.copytree("one", "two")
    kept, before = study("one").stdout.splitlines()
    with Path("baselines/round_robin.py").open("a") as file:
        file.write(
            "\nimport dataclasses\nplain = RoundRobin.schedule\n"
            "RoundRobin.reset = lambda self, seed: vars(self).update(share=0.1 ** (seed == 1))\n"
            "RoundRobin.schedule = lambda self, block: dataclasses.replace("
            "plan := plain(self, block), power=plan.power * self.share)"
        )
    resumed, fresh = (study(out).stdout.splitlines()[-1] for out in ("two", "three"))
    assert kept.startswith(b"4 of 6") and resumed == fresh != before


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("place", PLACES)
def test_a_file_that_is_saved_midway_gives_no_curve_from_two_programs(place, jobs, monkeypatch):
    put(place, 8)
    expected = sweep("mine.py:policy", OVER, SHORT, 8)

    def saving(done, *_):
        if done == 1:
            put(place, 9)

    monkeypatch.setattr("mmwave_lab.experiments.sweep.reporting", lambda _: nullcontext(saving))
    if place == "a data file":
        with pytest.warns(UserWarning, match=r"rare\.txt changed while"):
            sweep("mine.py:policy", OVER, SHORT, 8, jobs=jobs)
    else:
        assert sweep("mine.py:policy", OVER, SHORT, 8, jobs=jobs).to_dict() == expected.to_dict()


def test_a_run_that_is_still_training_is_read_once():
    for name in ("ppo", "dqn"):
        shutil.copytree(agents.runs.shipped_folder(f"pretrained-{name}", "paper"), name)

    def trainer(observation):
        shutil.copytree("dqn", "ppo", dirs_exist_ok=True, copy_function=copy)
        return observation[:10]

    newer = {x.name: x.read_bytes() for x in Path("dqn").iterdir()}

    def copy(source, target):
        Path(target).write_bytes(newer[Path(source).name])

    expected = evaluate("ppo", SHORT, 2).policies["ppo"].score
    found = sweep({"trainer": trainer, "run": "ppo"}, {"n_rf_chains": [4]}, SHORT, 2)
    assert found.figure("score", "run", (4,)).value == expected
    assert evaluate("ppo", SHORT, 2).policies["ppo"].score != expected


def test_a_command_deletes_only_what_it_wrote(killer):
    Path("out/unfinished").mkdir(parents=True)
    for name in ("chapter.tex", "saving", "own-1234.json"):
        Path("out/unfinished", name).write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        sweep(["heuristic", killer], OVER, SHORT, 2, out="out")
    before = set(Path("out/unfinished").iterdir())
    assert "Kept" in repr(sweep("heuristic", {"n_rf_chains": [2, 5]}, SHORT, 2, out="out"))
    assert set(Path("out/unfinished").iterdir()) == before and len(before) == 5
    with pytest.raises(ValueError, match=r"sweep\.csv exists"):
        sweep(["heuristic", killer], OVER, SHORT, 2, out="out")


@pytest.mark.parametrize("command", ["sweep", "benchmark"])
@pytest.mark.parametrize("full", ["from the start", "at the end"])
def test_a_full_disk_loses_nothing(command, full, monkeypatch, capsys):
    put("the file", 0)
    flags = "--over n_rf_chains=2,3 --n-blocks 6" if command == "sweep" else "--tasks paper"
    line = f"{command} mine.py:policy {flags} --drops 2 --jobs 1 --out out --overwrite".split()
    Path("out").mkdir()
    Path(f"out/{command}.csv").write_text("older")
    replacing = files.replacing

    def failing(path, like=None):
        is_full = path.suffix == ".png" or full == "from the start"
        if is_full and path.is_relative_to(Path("out").absolute()):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replacing(path, like)

    with monkeypatch.context() as patch:
        patch.setattr(files, "replacing", failing)
        assert main(line) == 2
    table, log = capsys.readouterr()
    assert "mine.py:policy" in table and "left out" not in table and "No space left" in log
    spare = Path(re.search(r"copy of the files is in (\S+)\.", log)[1])
    assert "mine.py" in (spare / f"{command}.csv").read_text()
    shutil.rmtree(spare)
    assert Path(f"out/{command}.csv").read_text() == "older"
    assert main(line) == 0
    assert ("Kept" in capsys.readouterr().out) == (full == "at the end")


def test_a_kill_between_two_files_needs_no_overwrite(monkeypatch):
    def one_file(outputs):
        for path, data in itertools.islice(outputs.items(), 1):
            path.write_bytes(data)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "write_all", one_file)
        sweep("heuristic", OVER, SHORT, 2, out="out")
    found = sweep("heuristic", OVER, SHORT, 2, out="out")
    assert Sweep.load("out").to_dict() == found.to_dict() and len([*Path("out").iterdir()]) == 4


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_needs_no_locks(number, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    sweep("heuristic", OVER, SHORT, 1, out="out")
    assert len([*Path("out").iterdir()]) == 4
