"""Finished work is never lost, and goes where it was sent."""

import io
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import agents
from mmwave_gym import Config, files
from mmwave_lab import Result
from mmwave_lab.cli import main

QUICK = ["--drops", "1", "--n-blocks", "2", "--jobs", "1"]
HOLDER = """
import sys, pathlib
from mmwave_gym import files
with files.sole_use(pathlib.Path("run"), "trainer"):
    print(flush=True)
    sys.stdin.read()
"""

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def write_policy(path, line="pass"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"import os\ndef f(observation):\n    {line}\n    return 0\n", "utf-8")
    return f"{path}:f"


@pytest.mark.parametrize(("folder", "shown"), [("模型", r"\u6a21\u578b"), ("\udcff", r"\udcff")])
def test_a_console_shows_what_it_can(monkeypatch, folder, shown):
    name = write_policy(f"{folder}/p.py")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["evaluate", name, *QUICK, "--json", f"{folder}/r.json", "--csv", "r.csv"]) == 0
    console.seek(0)
    assert f"{shown}/p.py:f " in console.read()
    assert list(Result.load(f"{folder}/r.json").policies) == [name]


def test_files_are_saved_even_if_nobody_reads_the_table(monkeypatch):
    class Closed(io.StringIO):
        def write(self, _):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", Closed())
    assert main(["evaluate", "random", *QUICK, "--json", "r.json"]) == 141
    assert Result.load("r.json").seeds == [0]


def test_a_file_that_appears_meanwhile_costs_neither_it_nor_the_result(
    capsys, monkeypatch, tmp_path
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    write_policy(
        "moving.py",
        f"open({str(tmp_path / 'r.json')!r}, 'w').close(); os.chdir('away')"
        " if os.path.isdir('away') else 0",
    )
    Path("away").mkdir()
    assert main(["evaluate", "moving:f", *QUICK, "--json", "r.json", "--csv", "r.csv"]) == 2
    out, error = capsys.readouterr()
    assert "moving:f" in out and "--json was not saved" in error
    assert (tmp_path / "r.json").read_text() == "" and "moving:f" in (
        tmp_path / "r.csv"
    ).read_text()
    assert list(Result.load(error.split()[-1].rstrip(".")).policies) == ["moving:f"]


def make_link(path):
    (path.parent / "real").write_text("old")
    path.symlink_to("real")


def make_private(path):
    path.write_text("old")
    path.chmod(0o640)


def make_second_name(path):
    path.write_text("old")
    (path.parent / "real").hardlink_to(path)


@pytest.mark.parametrize(
    "make",
    [make_link, make_private, make_second_name, lambda path: path.symlink_to("real"), lambda _: 0],
)
def test_an_atomic_write_leaves_what_an_ordinary_one_does(make):
    def state(folder):
        return {
            p.name: (p.lstat().st_mode, p.stat().st_nlink, p.read_text()) for p in folder.iterdir()
        }

    for folder in (ours := Path("ours"), plain := Path("plain")):
        folder.mkdir()
        make(folder / "file")
    if (ours / "file").exists():
        with pytest.raises(KeyboardInterrupt), files.atomic_write(ours / "file") as file:
            file.write(b"half")
            raise KeyboardInterrupt
        assert state(ours) == state(plain)
    files.write_text(ours / "file", "new")
    (plain / "file").write_text("new")
    assert state(ours) == state(plain)


def test_a_pipe_is_written_to_and_a_loop_of_links_refused():
    os.mkfifo(pipe := Path("pipe"))
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    files.check_target(pipe, overwrite=False)
    files.write_text(pipe, "new")
    assert os.read(reader, 9) == b"new" and stat.S_ISFIFO(pipe.stat().st_mode)
    os.close(reader)
    Path("loop").symlink_to("loop")
    with pytest.raises(ValueError, match="loop cannot be written"):
        files.check_target(Path("loop"), overwrite=True)


def test_a_folder_has_one_user_until_that_one_is_killed(capsys):
    settings = agents.PPOSettings(
        steps=16, n_envs=2, rollout_steps=8, batch_size=16, validation_drops=1, width=4
    )
    resume = ["train", "ppo", "--out", "run", "--resume", "--steps", "32"]
    statuses = []

    def second_trainer(step, _):
        if step == 2:
            statuses.extend(
                [main(resume), main(["train", "ppo", "--out", "run", "--overwrite", "--steps=1"])]
            )

    agents.train(settings, "run", config=Config(n_ues=3, n_blocks=4), report=second_trainer)
    assert set(statuses) == {2}
    assert all(
        "run is in use by another trainer" in x for x in capsys.readouterr().err.splitlines()
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:
        holder.stdout.readline()
        assert main(["reproduce", "water-filling", "--out", "run", *QUICK]) == main(resume) == 2
        assert "run is in use by another study" in capsys.readouterr().err
        holder.kill()
    assert Path("run", files.LOCK).exists()
    assert main(resume) == 0
