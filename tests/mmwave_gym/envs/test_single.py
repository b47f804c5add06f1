"""The single environments: each step against the oracle, and the promises of the docs."""

import copy
import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy import stats

from mmwave_gym import Config, seeds, split_observation
from mmwave_gym.checks import InputError

from oracles import ideal as oracle

SCORES, DISCRETE = "mmwave_gym:MmWave-v0", "mmwave_gym:MmWaveDiscrete-v0"
BOTH = pytest.mark.parametrize("name", [SCORES, DISCRETE])
pytestmark = pytest.mark.filterwarnings("error")


def started(name=SCORES, seed=0, **options):
    env = gym.make(name, **options).unwrapped
    env.reset(seed=seed)
    return env


def play(env, n_steps, seed=0):
    env.action_space.seed(seed)
    return [env.step(env.action_space.sample()) for _ in range(n_steps)]


def same(one, other):
    return data_equivalence(one, other, exact=True)


def expected_throughput(block, beams, config):
    return oracle.transmit(block, *oracle.inner_layers(block, beams, config), config)


def expected_observation(block, config):
    """The parts of the observation, each over the slots in use."""
    found, n_beams = oracle.coefficients(block, config), block.channel.shape[2]
    totals = found.link.sum(axis=0)
    leader = [np.argmax(np.where(block.beam_of == slot, totals, -1)) for slot in range(n_beams)]
    snr, ue = oracle.own_gain(block)[:, leader], block.ue_of[leader]
    average = block.average_rate[ue]
    mean = (block.delivered[ue] + config.initial_rate_mbps) / (block.index + 1)
    return {
        "in_use": np.ones(n_beams),
        "log_coefficient": np.log1p(found.beam) / 2,
        "relative_coefficient": found.beam / (found.beam.max() or 1),
        "time": np.full(n_beams, block.index / config.n_blocks),
        "rate_alone": np.log1p(oracle.mcs_rate(snr, config).sum(axis=0) / average) / 2,
        "log_average_rate": np.log(average / 50) / 2,
        "snr": np.log1p(snr.mean(axis=0)) / 5,
        "average_over_mean": np.log(average / mean),
        "leakage": np.log1p(block.mean_gain[leader]) / 5 * (1 - np.eye(n_beams)),
    }


def check_observation(observation, block, config):
    expected = expected_observation(block, config)
    for name, part in split_observation(observation)._asdict().items():
        padded = np.pad(expected[name], (0, config.n_slots - block.channel.shape[2]))
        np.testing.assert_allclose(part, np.clip(padded, -5, 5), atol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"precoder": "none"},
        {"n_rf_chains": 8, "reward": "paper", "n_ues": 30},
        {"beam_pairs": 2, "n_rbls": 9},
        {"beam_pairs": 3, "precoder": "none", "window": 3, "n_rbls": 8},
        {"n_ues": 1},
        {"n_ues": 3, "n_rf_chains": 50, "window": 1},
        {"n_bs_beams": 7, "n_ue_beams": 3, "n_rf_chains": 1, "power": "equal"},
        {"power": "convex", "line_of_sight": True, "initial_rate_mbps": 40},
        {"power": "water-filling", "precoder": "none", "n_rbls": 1},
        {"power": "mcs", "precoder": "none", "n_rbls": 3},
        {"user_selection": "greedy", "n_rbls": 3, "beam_pairs": 2},
        {"user_selection": "greedy", "n_rbls": 3, "precoder": "none"},
        {"tx_power_dbm": -5, "require_coverage": False, "min_rate_mbps": 1.5},
    ],
    ids=str,
)
def test_each_step_equals_the_oracle(options):
    env, rng = gym.make(SCORES, n_blocks=8, **options).unwrapped, np.random.default_rng(0)
    config = env.config
    for seed in (1, 2):  # The second drop meets whatever the first left behind.
        observation, _ = env.reset(seed=seed)
        average, delivered = np.full(config.n_ues, config.initial_rate_mbps), np.zeros(config.n_ues)
        for index in range(config.n_blocks):
            block, scores = env.mega_block(), rng.uniform(-1, 1, config.n_slots)
            assert block.index == index
            np.testing.assert_allclose([block.average_rate, block.delivered], [average, delivered])
            check_observation(observation, block, config)
            throughput = expected_throughput(block, oracle.top_beams(scores, block, config), config)
            observation, reward, _, _, info = env.step(scores)
            np.testing.assert_allclose(info["throughput"], throughput)
            assert reward == pytest.approx(oracle.reward(average, throughput, config))
            average, delivered = (
                oracle.next_average(average, throughput, config),
                delivered + throughput,
            )
            assert info["gm_mbps"] == pytest.approx(oracle.geometric_mean(delivered / (index + 1)))
        check_observation(observation, env.mega_block(), config)


def test_drops_align_like_the_oracles():
    config, cell, env = Config(), oracle.OracleCell(Config()), started()
    ours, theirs = [], []
    for seed in range(150):
        env.reset(seed=seed)
        cell.reset(seed)
        for sample, block in ((ours, env.mega_block()), (theirs, cell.block)):
            gain = oracle.own_gain(block)
            leaked = (np.abs(block.channel) ** 2).sum(axis=(0, 2)) / gain.sum(axis=0)
            sample.extend(zip(gain.mean(axis=0), gain[0] / gain[1], leaked, strict=True))
    assert len(ours) == 150 * config.n_ues
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-4


def test_rewards_add_up_to_the_objective():
    env = started()
    total = sum(step[1] for step in play(env, 100))
    assert total == pytest.approx(np.log(env.mega_block().average_rate / 2).sum())


@BOTH
def test_gymnasiums_checker_passes(name):
    check_env(gym.make(name).unwrapped, skip_render_check=True)


@BOTH
def test_the_checker_of_stable_baselines_passes(name):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(gym.make(name))


@BOTH
def test_a_seed_gives_the_same_episodes_whatever_ran_before(name):
    def episodes(env):
        return [env.reset(seed=5), play(env, 20), env.reset(), play(env, 3)]

    used = started(name, seed=9)
    play(used, 37, seed=1)
    used.reset()
    first = episodes(gym.make(name).unwrapped)
    assert same(first, episodes(used))
    assert not same(first[0], first[2])


def test_channels_depend_on_neither_actions_nor_rules():
    other = {"n_rf_chains": 7, "precoder": "none", "power": "mcs", "window": 2, "n_blocks": 9}
    envs = [started(seed=3), started(seed=3), started(DISCRETE, seed=3, **other)]
    for index in range(8):
        channels = [env.mega_block().channel for env in envs]
        assert all(np.array_equal(channel, channels[0]) for channel in channels)
        for place, env in enumerate(envs):
            play(env, 1, seed=3 * index + place)


def test_an_unseeded_reset_draws_a_training_drop():
    env = started()
    twin = copy.deepcopy(env.np_random)
    seed = int(twin.integers(seeds.TRAINING.start, seeds.TRAINING.stop))
    assert same(env.reset(), started().reset(seed=seed))
    assert seeds.TEST.stop <= seeds.VALIDATION.start < seeds.VALIDATION.stop <= seed


@BOTH
def test_an_episode_is_truncated_with_its_true_last_observation(name):
    short, long = (play(started(name, n_blocks=n), 5) for n in (5, 6))
    assert [step[2:4] for step in short] == [(False, False)] * 4 + [(False, True)]
    last, going_on = (split_observation(steps[-1][0]) for steps in (short, long))
    assert last.time[0] == 1
    assert same(tuple(last._replace(time=0)), tuple(going_on._replace(time=0)))


@pytest.mark.parametrize(
    "options",
    [
        {"tx_power_dbm": 150, "noise_dbm_per_hz": -250, "path_loss_db": 0, "shadowing_db": 30},
        {"tx_power_dbm": -200, "path_loss_db": 400, "require_coverage": False},
        {"window": 1, "min_rate_mbps": 1e-12, "initial_rate_mbps": 1e-12},
        {"initial_rate_mbps": 1e9, "window": 10**9},
        {"n_bs_antennas": 1, "n_ue_antennas": 1, "n_rf_chains": 8, "tx_power_dbm": 60},
        {"paths_per_cluster": 1, "mean_clusters": 0, "beam_pairs": 4},
        {"bs_angle_spread_deg": 0, "cluster_delay_ns": 0, "path_delay_ns": 0},
        {"delay_decay": 10, "share_spread_db": 30, "cluster_delay_ns": 1e6, "carrier_ghz": 1000},
        {"mcs_efficiencies": [100], "mcs_thresholds_db": [-100], "tight_curve": (1e-3, 1e3)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_extreme_cells_stay_finite_and_inside_the_bounds(options):
    rules = ["auto", "equal", "convex", "mcs"], ["zf", "none"], ["coefficient", "greedy"]
    for power, precoder, selection in itertools.product(*rules):
        env = started(power=power, precoder=precoder, user_selection=selection, **options)
        most = 22 * 4.32 * env.config.mcs_efficiencies[-1] * (1 + 1e-9)
        for observation, reward, _, _, info in play(env, 4):
            assert observation in env.observation_space
            assert np.isfinite([reward, info["gm_mbps"]]).all()
            assert ((info["throughput"] >= 0) & (info["throughput"] <= most)).all()


@pytest.mark.parametrize(
    "options",
    [{"n_ues": 1000}, {"n_rbls": 1000, "tx_power_dbm": 43}, {"n_blocks": 10**12}],
    ids=str,
)
def test_large_cells_equal_the_oracle(options):
    env = started(**options)
    play(env, 2)
    block, scores = env.mega_block(), env.action_space.sample()
    expected = expected_throughput(block, oracle.top_beams(scores, block, env.config), env.config)
    assert expected.any()
    np.testing.assert_allclose(env.step(scores)[4]["throughput"], expected)


def test_a_ue_starved_through_a_long_episode_rests_on_the_floor():
    env = started(n_blocks=20_000, n_rf_chains=1)
    rewards = [env.step(np.zeros(10))[1] for _ in range(19_999)]
    observation, reward, _, truncated, info = env.step(np.zeros(10))
    average = env.mega_block().average_rate
    assert truncated and observation in env.observation_space and info["gm_mbps"] == 0
    assert average.min() == 1e-6
    assert sum(rewards) + reward == pytest.approx(np.log(average / 2).sum())


@BOTH
def test_results_are_new_objects_that_nothing_changes_or_heeds(name):
    env, twin = started(name), started(name)
    kept = [env.reset(seed=0), *play(env, 2), env.mega_block().average_rate]
    before = copy.deepcopy(kept)
    play(env, 2)
    env.reset(seed=0)
    assert same(kept, before)
    for step in play(env, 2):
        step[0][:], step[4]["throughput"][:] = 0, 0
    play(twin, 2)
    assert same(play(env, 2), play(twin, 2))


@BOTH
def test_info_has_the_same_keys_and_types_throughout(name):
    env = started(name, n_blocks=4)
    for *_, info in [env.reset(), *play(env, 4)]:
        assert {key: type(value) for key, value in info.items()} == {
            "throughput": np.ndarray,
            "gm_mbps": float,
            "score": float,
            "beams": np.ndarray,
        }
        assert (info["throughput"].shape, info["throughput"].dtype) == ((10,), np.float64)


@BOTH
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("n_steps", [0, 3, 6])
def test_a_copy_continues_identically(name, clone, n_steps):
    def rest(env):
        return [play(env, 6 - n_steps), env.reset(), play(env, 6)]

    env = gym.make(name, n_blocks=6, precoder="none", n_ues=30)
    assert same(clone(env).reset(seed=1), env.reset(seed=1))
    env.reset()
    play(env, n_steps)
    assert same(rest(clone(env)), rest(env))


@pytest.mark.parametrize(
    ("typo", "meant"), [("n_ue", "n_ues"), ("Precoder", "precoder"), ("rendermode", "render_mode")]
)
def test_a_misspelt_option_suggests_the_right_one(typo, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        gym.make(SCORES, **{typo: 3})


def test_fields_go_on_top_of_a_config():
    env = gym.make(SCORES, config=Config(n_ues=3, window=5), n_ues=np.int32(4), precoder="NONE")
    assert env.unwrapped.config == Config(n_ues=4, window=5, precoder="none")
    with pytest.raises(TypeError, match="config must be"):
        gym.make(SCORES, config="n_ues=3")


@pytest.mark.parametrize("option", ["config", "n_ues", "precoder", "window", "reward"])
def test_an_option_cannot_change_after_construction(option):
    with pytest.raises(AttributeError):
        setattr(started(), option, 3)


def test_instances_share_no_metadata():
    env = started()
    before = copy.deepcopy(env.metadata)
    env.metadata["render_modes"].append("ansi")
    env.metadata["render_fps"] = 1
    assert started().metadata == type(env).metadata == before


def test_tied_scores_go_to_the_lower_slot():
    assert started().action_space == gym.spaces.Box(-1, 1, (10,), np.float32)
    for tied, untied in [
        ([1] * 10, -np.arange(10)),
        ([-1, 1, 1, -1, -1, 1, -1, -1, -1, -1], [0, 1, 1, -1, -1, 1, -1, -1, -1, -1]),
    ]:
        env = started()
        expected = expected_throughput(
            env.mega_block(), oracle.top_beams(untied, env.mega_block(), env.config), env.config
        )
        np.testing.assert_allclose(env.step(tied)[4]["throughput"], expected)


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        lambda scores: scores.astype(np.float16),
        lambda scores: scores.astype(np.uint8),
        lambda scores: scores.astype(">f8"),
        lambda scores: 1e300 * scores - 1e301,
        lambda scores: 1 + 1e-12 * scores,
        lambda scores: np.repeat(scores, 2)[::2],
        lambda scores: np.where(scores > 5, np.inf, -np.inf),
        lambda scores: scores > 5,
    ],
)
def test_scores_are_ranked_in_whatever_form_they_come(form):
    scores = np.array([3, 9, 0, 7, 8, 1, 6, 2, 4, 5])
    assert same(started().step(form(scores)), started().step((scores / 10).astype(np.float32)))


@pytest.mark.parametrize("form", [np.int8, np.uint64, np.array, lambda number: [number]])
def test_a_set_is_named_by_any_kind_of_integer(form):
    assert same(started(DISCRETE).step(form(17)), started(DISCRETE).step(17))


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        (SCORES, lambda env: env.step([0] * 9 + [np.nan]), r"action\[9\] is NaN"),
        (SCORES, lambda env: env.step(np.zeros(9)), r"shape \(10,\)"),
        (SCORES, lambda env: env.step(np.zeros((1, 10))), "shape"),
        (SCORES, lambda env: env.step(0.5), "shape"),
        (SCORES, lambda env: env.step(None), "real numbers"),
        (SCORES, lambda env: env.step(["1"] * 10), "real numbers"),
        (SCORES, lambda env: env.step(np.ones(10, complex)), "real numbers"),
        (SCORES, lambda env: env.step((np.zeros(10), None)), "real numbers"),
        (DISCRETE, lambda env: env.step(210), "from 0 to 209"),
        (DISCRETE, lambda env: env.step(-1), "from 0 to 209"),
        (DISCRETE, lambda env: env.step(2**70), "action must"),
        (DISCRETE, lambda env: env.step(1.5), "integers"),
        (DISCRETE, lambda env: env.step([1, 2]), "shape"),
        (SCORES, lambda env: env.reset(seed=-1), "seed must"),
        (SCORES, lambda env: env.reset(seed=2.0**64), "seed must"),
        (SCORES, lambda env: env.reset(seed="1"), "seed must"),
        (SCORES, lambda env: env.reset(seed=1, options={"n_ues": 3}), "no option 'n_ues'"),
        (SCORES, lambda env: env.reset(options=5), "options must"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(name, call, message):
    env, twin = started(name), started(name)
    with pytest.raises(InputError, match=message):
        call(env)
    assert same([play(env, 2), env.reset()], [play(twin, 2), twin.reset()])


@BOTH
def test_a_step_outside_an_episode_is_refused(name):
    env = gym.make(name, n_blocks=2).unwrapped
    for call in (
        lambda: play(env, 1),
        env.mega_block,
        getattr(env, "action_masks", env.mega_block),
    ):
        with pytest.raises(ResetNeeded):
            call()
    env.reset(seed=0)
    play(env, 2)
    with pytest.raises(ResetNeeded, match="has ended"):
        play(env, 1)
    assert env.mega_block().index == 2


def test_no_step_follows_a_reset_that_failed():
    env = gym.make(SCORES, tx_power_dbm=-100).unwrapped
    with pytest.raises(InputError, match="covers almost nobody"):
        env.reset()
    with pytest.raises(ResetNeeded):
        play(env, 1)


def test_sizes_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(InputError, match="GiB"):
        gym.make(SCORES, n_ues=10_000, n_rbls=10_000)


@pytest.mark.parametrize(("n_ues", "n_rf_chains", "n_bs_beams"), [(6, 3, 8), (6, 5, 6), (2, 4, 32)])
def test_the_integers_name_the_beam_sets_in_order(n_ues, n_rf_chains, n_bs_beams):
    sizes = {"n_ues": n_ues, "n_rf_chains": n_rf_chains, "n_bs_beams": n_bs_beams}
    env, twin = started(DISCRETE, **sizes), started(**sizes)
    sets = list(itertools.combinations(range(n_ues), min(n_rf_chains, n_ues)))
    assert env.action_space == gym.spaces.Discrete(len(sets))
    for seed in range(4):
        env.reset(seed=seed)
        twin.reset(seed=seed)
        in_use, played = range(env.mega_block().channel.shape[2]), []
        for number, named in enumerate(sets):
            beams = sorted(in_use, key=lambda slot: slot not in named)[:n_rf_chains]
            assert same(env.step(number), twin.step(np.isin(range(n_ues), beams)))
            played.append(tuple(sorted(beams)))
        allowed = list(itertools.compress(played, env.action_masks()))
        assert allowed == sorted(set(played))
        assert len(allowed) == math.comb(len(in_use), min(n_rf_chains, len(in_use)))


def test_too_many_sets_are_drawn_from_the_best_beams():
    env, rng = started(DISCRETE, n_ues=40, n_rf_chains=8), np.random.default_rng(0)
    sets = list(itertools.combinations(range(14), 8))  # 15 slots would make 6,435
    assert env.action_space.n == len(sets) == env.action_masks().sum()
    for number in rng.integers(len(sets), size=10):
        block = env.mega_block()
        scores = oracle.coefficients(block, env.config).beam.astype(np.float32)
        shortlist = oracle.top_beams(scores, block, Config(n_rf_chains=14))
        expected = expected_throughput(block, shortlist[list(sets[number])], env.config)
        np.testing.assert_allclose(env.step(number)[4]["throughput"], expected)


def test_split_observation_takes_batches_and_lists_and_refuses_other_sizes():
    observation = started().reset(seed=0)[0]
    parts, batch = split_observation(observation), split_observation([[list(observation)]] * 2)
    assert (batch.snr.shape, batch.leakage.shape) == ((2, 1, 10), (2, 1, 10, 10))
    assert np.array_equal(batch.leakage[1, 0], parts.leakage)
    for wrong in (observation[1:], 1.0, []):
        with pytest.raises(InputError, match="observation must"):
            split_observation(wrong)
