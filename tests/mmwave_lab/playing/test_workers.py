"""Workers that die, on this machine and on a real Ray instance that stays on 127.0.0.1."""

import csv
import os
import secrets
import socket
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest

from mmwave_gym import Config
from mmwave_lab import Result, evaluate
from mmwave_lab.cli import main
from mmwave_lab.playing import cluster
from mmwave_lab.playing.workers import run_tasks

HEAD = """
import sys, ray
head = ray.init("local", num_cpus=2, include_dashboard=False, object_store_memory=10**8)
print(head.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
"""


@pytest.fixture(scope="module", autouse=True)
def loopback_only():
    # Ray reads these when it is imported. The oddly named one keeps it on the loopback address.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex())
        yield


@pytest.fixture
def ray_address(tmp_path):
    # Without this file, Ray asks cloud metadata servers where it runs, even with statistics off.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    with subprocess.Popen(
        [sys.executable, "-c", HEAD],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"HOME": str(tmp_path)},
    ) as head:
        address = head.stdout.readline().strip()
        assert address.startswith("127.0.0.1:")
        yield address


def check_that_a_killed_worker_loses_nothing(folder, **workers):
    def task(number):
        with (folder / f"started-{number}").open("a") as log:
            log.write("x")
        if number == 5 and (folder / "started-5").read_text() == "x":
            while not (folder / "kept").exists():
                time.sleep(0.01)
            os.kill(os.getpid(), 9)
        return number**2, os.getpid()

    answers = []
    for answer in run_tasks(
        {number: partial(task, number) for number in range(9)}, jobs=2, **workers
    ):
        answers.append(answer)
        if len(answers) == 3:
            (folder / "kept").touch()
    assert sorted((key, square) for key, (square, _) in answers) == [(n, n**2) for n in range(9)]
    assert os.getpid() not in {process for _, (_, process) in answers}
    assert (folder / "started-5").read_text() == "xx"
    assert [(folder / f"started-{key}").read_text() for key, _ in answers[:3]] == ["x"] * 3


def test_a_killed_local_worker_loses_nothing(tmp_path):
    check_that_a_killed_worker_loses_nothing(tmp_path)


def test_a_ray_cluster_gives_the_results_of_one_core(ray_address, tmp_path, capfd):
    names, path = ["random", "offline"], tmp_path / "result.json"
    flags = ["--n-blocks", "5", "--drops", "6", "--ray-address", ray_address]
    assert main(["evaluate", *names, *flags, "--json", str(path)]) == 0
    spread, alone = Result.load(path), evaluate(names, Config(n_blocks=5), drops=6)
    for name in names:
        assert np.array_equal(spread.policies[name].throughput, alone.policies[name].throughput)

    for command in (
        "sweep random --over n_ues=4,6 --n-blocks 5 --drops 20",
        "benchmark random --tasks paper --drops 20",
    ):
        kind, scores = command.split()[0], []
        for workers in (["--ray-address", ray_address], ["--jobs", "1"]):
            out = tmp_path / kind / workers[0]
            assert main([*command.split(), *workers, "--out", str(out)]) == 0
            rows = csv.DictReader((out / f"{kind}.csv").read_text().splitlines())
            scores.append([(row["policy"], row["score"]) for row in rows])
        assert scores[0] == scores[1] != []
    assert "died" not in "".join(capfd.readouterr())
    check_that_a_killed_worker_loses_nothing(tmp_path, ray_address=ray_address)

    def signing(observation):
        (tmp_path / f"block-{observation[3]:.1f}-{os.getpid()}").touch()
        return 0

    # The caller tries only the first blocks. joblib by itself would keep one job there too.
    for jobs in ({}, {"jobs": 1}):
        evaluate([signing], Config(n_blocks=10), drops=1, ray_address=ray_address, **jobs)
        (last,) = tmp_path.glob("block-0.9-*")
        assert last.name != f"block-0.9-{os.getpid()}"
        last.unlink()


def test_a_cluster_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "TIMEOUT_S", 3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"No Ray cluster answered at {address}"):
            evaluate(["random"], drops=1, ray_address=address)
    with pytest.raises(ValueError, match="HOST:PORT"):
        evaluate(["random"], drops=1, ray_address="local")


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ValueError, match=r"\[ray\] extra"):
        evaluate(["random"], drops=1, ray_address="auto")
