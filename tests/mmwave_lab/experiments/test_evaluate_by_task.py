"""Evaluation and training by task."""

import csv
import json

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from mmwave_gym import TASKS, Config, split_observation
from mmwave_gym.tasks import env_id
from mmwave_lab import Result, evaluate
from mmwave_lab.cli import main

from helpers import DATA

SHORT = {"n_blocks": 15}
TINY = (
    "--steps 128 --n-envs 4 --rollout-steps 16 --batch-size 32 --validation-drops 3 --n-blocks 12"
)


def by_coefficient(observation):
    return split_observation(observation).relative_coefficient


def loop(policy, task, seed, discrete=False):
    """Return a drop's score and its infos, as a user would find them."""
    env, infos = gym.make(env_id(task, discrete=discrete), **SHORT), []
    observation, truncated = env.reset(seed=seed)[0], False
    while not truncated:
        observation, _, _, truncated, info = env.step(policy(observation))
        infos.append(info)
    return info["on_time"].sum() / info["due"].sum() if "due" in info else info["gm_mbps"], infos


@pytest.mark.filterwarnings("ignore:No shipped agent suits")
@pytest.mark.parametrize("task", [task for task in TASKS if task != "dense"])
def test_evaluate_equals_a_loop_by_hand(task):
    names = {"rule": by_coefficient, "heuristic": "heuristic"} | {n: n for n in agents.PRETRAINED}
    result = evaluate(names, SHORT, drops=2, task=task)
    scores, infos = zip(*(loop(by_coefficient, task, seed) for seed in range(2)), strict=True)
    for name in ("rule", "heuristic"):
        assert result.policies[name].score_per_drop.tolist() == list(scores)
    for name in agents.PRETRAINED:
        agent = agents.load(name, result.config)
        lenders = {"headset": "xr", "crowded": "paper" if name.endswith("dqn") else task}
        assert agent.origin[0].config == TASKS[lenders.get(task, task)]
        by_hand = [loop(agent, task, seed, agent.discrete)[0] for seed in range(2)]
        assert result.policies[name].score_per_drop.tolist() == by_hand
        ratio = result.summaries[name].ratio_to_heuristic.value
        assert ratio == pytest.approx(np.mean(by_hand) / np.mean(scores))

    def total(key):
        return sum(info[key].sum() for drop in infos for info in drop)

    service = result.services["heuristic"]
    if task in ("walking", "sounding"):
        assert service.failure_rate == total("failures") / total("streams") > 0
    if task == "xr":
        due, on_time = (np.array([drop[-1][key] for drop in infos]) for key in ("due", "on_time"))
        assert service.satisfied_ues == np.mean(due == on_time) < 1
        waits = []  # A frame is alone in its queue, but for the rare one that overlaps the next.
        for drop in infos:
            arrived, completed = (
                np.array([i[key] for i in drop]) for key in ("arrived_mbit", "completed")
            )
            for t, ue in np.argwhere(completed):
                waits.append(1 + min(t - np.flatnonzero(arrived[: t + 1, ue])))
        assert service.delay_ms == pytest.approx(5 * np.mean(waits), rel=0.1)


def test_a_drop_with_no_packet_due_scores_1():
    result = evaluate("heuristic", Config(traffic="ftp", load_mbps=0.001, n_blocks=4), drops=2)
    assert result.policies["heuristic"].score == 1 and "1.000" in repr(result)


def test_exact_knowledge_plays_the_same_channels_known_at_once():
    late = evaluate(["exact-knowledge"], SHORT, drops=2, task="sounding").policies[
        "exact-knowledge"
    ]
    ideal = evaluate("heuristic", Config(fading="doppler", priority="whole-drop", **SHORT), drops=2)
    assert not late.achievable and (late.gm == ideal.heuristic_gm).all()


def test_the_bound_reads_the_truth_and_does_not_cover_an_own_precoder():
    cell = Config(n_ues=4, n_rf_chains=2, n_blocks=10, precoder="none", fading="doppler")
    late = cell.replace(report_delay=1, report_noise=0.1, margin_db=3)
    result = evaluate(["heuristic", "predictive", "bound"], late, drops=2)
    assert (
        result.policies["bound"].gm == evaluate("bound", cell, drops=2).policies["bound"].gm
    ).all()
    assert 0 < result.summaries["heuristic"].share_of_bound.value < 1
    assert np.isnan(result.summaries["predictive"].share_of_bound.value)
    assert "own precoder" in repr(result)


def test_files_hold_the_scores_and_open_again(tmp_path, capsys):
    paths = {kind: tmp_path / f"r.{kind}" for kind in ("json", "csv", "png")}
    flags = f"--json {paths['json']} --csv {paths['csv']} --plot {paths['png']}".split()
    cell = [
        "--task",
        "xr",
        "--report-delay",
        "1",
        "--n-blocks",
        "15",
        "--drops",
        "3",
        "--jobs",
        "1",
    ]
    assert main(["evaluate", "max-weight", "exact-knowledge", *cell, *flags]) == 0
    printed, saved = capsys.readouterr().out, json.loads(paths["json"].read_text())
    assert all(word in printed for word in ("on time", "failed", "satisfied", "delay"))
    assert repr(Result.load(paths["json"])) in printed
    found = saved["policies"]["max-weight"]
    assert (
        0 < found["score"] == pytest.approx(np.mean(found["score_per_drop"])) and found["score"] < 1
    )
    rows = list(csv.DictReader(paths["csv"].read_text().splitlines()))
    assert [float(row["score"]) for row in rows[:3]] == found["score_per_drop"]
    assert main(["evaluate", "--task", "xr", "--config", str(paths["json"])]) == 2
    assert "would erase --task xr" in capsys.readouterr().err


def test_a_result_of_format_1_has_its_gm_as_its_score():
    for scores in Result.load(DATA / "result-v1.json").policies.values():
        assert scores.score == scores.gm_mbps


@pytest.mark.parametrize("task", ["sounding", "xr"])
def test_a_run_remembers_its_task_and_is_picked_by_its_score(task, tmp_path, capsys):
    assert main(["train", "ppo", "--task", task, "--out", str(tmp_path), *TINY.split()]) == 0
    record, progress = (
        json.loads((tmp_path / f"{n}.json").read_text()) for n in ("config", "progress")
    )
    assert record["settings"]["gamma"] == agents.PPOSettings.for_task(task).gamma != 0.5
    assert record["settings"]["objective"] == ("env" if task == "xr" else "gm")
    assert progress["best"]["score"] == max(each["score"] for each in progress["validations"])
    assert (progress["heuristic_score"] < 1) == (task == "xr")
    assert evaluate(tmp_path, drops=1).config == TASKS[task].replace(n_blocks=12)
    assert main(["train", "ppo", "--resume", "--out", str(tmp_path), "--steps", "192"]) == 0
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path), "--task", "walking", "--drops", "1"]) == 0
    assert "(the task walking)" in capsys.readouterr().out
    assert main(["evaluate", str(tmp_path), "--task", "paper", "--drops", "1"]) == 2
    assert "ideal cell does not show" in capsys.readouterr().err


@pytest.mark.parametrize("policy", ["graph", "mlp"])
def test_an_agent_of_the_ideal_cell_reads_the_first_eight_columns(policy, tmp_path):
    settings = agents.PPOSettings(
        policy=policy, steps=64, n_envs=4, rollout_steps=16, batch_size=64, validation_drops=1
    )
    agents.train(settings, tmp_path, config=Config(**SHORT))
    wide = gym.make(env_id("sounding")).reset(seed=0)[0]
    narrow = np.delete(wide[:-2].reshape(10, 26), range(8, 16), axis=1).ravel()
    scores = agents.load(tmp_path)(narrow)
    assert np.ptp(scores) > 0 and (agents.load(tmp_path, TASKS["sounding"])(wide) == scores).all()


def test_the_stock_network_gets_a_tasks_horizon_but_not_its_step_size():
    graph, stock = (agents.PPOSettings.for_task("xr", policy=name) for name in ("graph", "MLP"))
    assert stock.gamma == graph.gamma
    assert stock.learning_rate < 0.1 * graph.learning_rate


def test_a_cell_that_no_shipped_agent_suits_is_named():
    with pytest.warns(
        UserWarning, match="No shipped agent suits.*task xr.*traffic='xr', not 'ftp'"
    ):
        agents.load("pretrained-ppo", TASKS["xr"].replace(traffic="ftp"))


def test_staggered_cells_end_at_different_steps_and_then_play_whole_drops():
    envs = agents.SB3VecEnv(4, staggered=True, task="xr", n_blocks=8)
    envs.reset()
    lengths = [[] for _ in range(4)]
    for _ in range(16):
        for cell, info in enumerate(envs.step(np.zeros((4, 16)))[3]):
            if info["TimeLimit.truncated"]:
                lengths[cell].append(info["episode"]["l"])
                assert (
                    split_observation(info["terminal_observation"]).time[0] == lengths[cell][-1] / 8
                )
            assert info["due"].shape == (16,)
    assert lengths == [[8, 8], [2, 8], [4, 8], [6, 8]]


def test_a_scheduler_with_its_own_mcs_meets_the_truth():
    class Reckless:
        def __init__(self, config):
            self.heuristic = baselines.make("heuristic", config)

        def schedule(self, block):
            plan = self.heuristic.schedule(block)
            return type(plan)(plan.beams, plan.links, plan.power, mcs=np.full(plan.links.shape, 15))

    result = evaluate([Reckless, "heuristic"], SHORT, drops=2, task="walking")
    assert (
        result.services["Reckless"].failure_rate
        > 0.6
        > 0.25
        > result.services["heuristic"].failure_rate
    )


@pytest.mark.parametrize("task", ["paper", "xr"])
def test_a_model_of_another_task_is_refused_with_its_likely_task(task):
    class Model:
        observation_space = gym.make(env_id("sounding")).observation_space

        def predict(self, observation):
            return by_coefficient(observation)

    with pytest.raises(ValueError, match="such as --task walking or sounding"):
        evaluate(Model(), drops=1, task=task)
