"""Each drop plays a true copy of a policy, wherever its memory lies, and its errors show whole."""

import functools
import importlib
import multiprocessing
import pickle
import queue
import sys
import threading
import warnings
from pathlib import Path
from random import random

import joblib
import numpy as np
import pytest
import torch
from numpy.random import rand

from mmwave_lab import evaluate
from mmwave_lab.cli import main
from mmwave_lab.policies.copies import Template

from helpers.loops import CELL, FLAGS, SEEDS, SETS, by_chance, loop, seed_everything, worth


@pytest.fixture(autouse=True)
def on_the_path(in_a_new_folder, tmp_path):
    sys.path.insert(0, str(tmp_path))


def played(policy, **options):
    result = evaluate({"m": policy}, CELL, len(SEEDS), SEEDS.start, **options)
    return result.policies["m"].throughput[0]


class LargeTable:
    def __init__(self):
        self.visits = np.zeros(2_200_000)

    def __call__(self, observation):
        self.visits[0] += 1
        return worth(observation) * (1 if self.visits[0] > 8 else -1)


class Aliased:
    """Writes through one name, and reads through others."""

    def __init__(self):
        self.buffer = np.zeros((2, 6), np.float32)
        self.row, self.tensor, self.total = (
            self.buffer[1],
            torch.from_numpy(self.buffer),
            torch.zeros(2, 6),
        )
        self.part = self.total[1]

    def __call__(self, observation):
        self.row[:] = worth(observation)
        self.total -= self.tensor
        return self.part.numpy().copy()


class Forgetful:
    """Its own way to be pickled loses its weights, and it hands on what it lacks."""

    def __init__(self):
        self.inner, self.sign, self.calls = {}, -1, 0

    def __getstate__(self):
        return {"inner": {}, "sign": 1, "calls": 0}

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __call__(self, observation):
        self.calls += 1
        return np.roll(self.sign * worth(observation), self.calls)


class Served:
    """Asks a thread, and holds a pipe and a file, which a copy's end must not close."""

    def __init__(self):
        self.asked, self.answers, self.calls = queue.Queue(), queue.Queue(), 0
        self.pipe, self.log = multiprocessing.Pipe(), Path("log").open("w")  # noqa: SIM115
        threading.Thread(target=self.serve, args=(self.asked, self.answers), daemon=True).start()

    @staticmethod
    def serve(asked, answers):
        while True:
            answers.put(-worth(asked.get()))

    def __call__(self, observation):
        self.calls += 1
        self.log.write("x"), self.asked.put(observation), self.pipe[0].send(self.calls)
        return np.roll(self.answers.get(timeout=10), self.pipe[1].recv())

    def __del__(self):
        self.log.close()


class Registered:
    """Its class cannot be made twice."""

    def __init_subclass__(cls, *, sign):
        cls.sign = sign


class OneOfAKind(Registered, sign=-1):
    calls = 0

    def __call__(self, observation):
        self.calls += 1
        return np.roll(self.sign * worth(observation), self.calls)


class Pickling:
    calls = 0

    def __call__(self, observation):
        self.calls += 1
        return np.roll(worth(observation), pickle.loads(pickle.dumps(self)).calls)


def imported_by_name(_):
    return rand(6) ** random() * np.arange(6)  # noqa: NPY002


def test_copies_play_as_new_policies_do_and_leave_the_original_alone():
    for kind in (LargeTable, Aliased, Forgetful, Served, OneOfAKind, Pickling):
        with warnings.catch_warnings(action="error", category=UserWarning):
            found = played(policy := kind())
        assert np.array_equal(found, loop(lambda *_, kind=kind: kind())), kind
        assert np.array_equal(found[0], loop(lambda *_, policy=policy: policy)[0]), kind
    true = loop(lambda seed, env: seed_everything(seed, env) and imported_by_name)
    assert np.array_equal(played(imported_by_name), true)


def test_what_cannot_be_copied_at_all_is_played_as_it_is():
    deep = functools.reduce(lambda inner, _: [inner], range(50_000), [])
    with pytest.warns(UserWarning, match="cannot be copied"):
        assert np.array_equal(played(lambda seen: worth(seen) * len(deep)), loop(lambda *_: worth))


@pytest.mark.parametrize("jobs", [1, 2])
def test_memory_in_a_module_is_one_thing_however_it_is_reached(jobs):
    Path("tally.py").write_text("count = 0\ndef bump():\n    global count\n    count += 1\n")
    Path("late.py").write_text("seen = []\n")
    Path("tallying.py").write_text(
        "import tally\nSTEP = 3\ndef policy(_):\n    import late\n"
        "    late.seen.append(tally.bump())\n"
        "    return (tally.count * globals().get('STEP', 0) + len(late.seen)) % 15\n"
    )
    importlib.invalidate_caches()
    policy = importlib.import_module("tallying").policy

    def by_hand(*_):
        counts = iter(range(1, 99))
        return lambda _: 4 * next(counts) % 15

    assert np.array_equal(played(policy, jobs=jobs), loop(by_hand, SETS))
    assert sys.modules.pop("tallying").tally.count == sys.modules.pop("tally").count == 0


def test_memory_that_no_copy_has_is_named_even_if_it_matters_late():
    @functools.cache
    def calls():
        return [0]

    def policy(observation):
        calls()[0] += 1
        return worth(observation) * (1 if calls()[0] < 40 else -1)

    with pytest.warns(UserWarning, match="drops affect each other"):
        played(policy)


def test_counts_and_tables_of_notes_are_kept_but_no_cache_is():
    class Noting:
        def __init__(self):
            self.calls = 0

        def __call__(self, observation):
            self.calls += 1
            return worth(observation)

    by_time, cache = {}, {}
    policies = {
        "count": (noting := Noting()),
        "table": lambda seen: by_time.setdefault(float(seen[3]), 0),
        "cache": lambda seen: cache.setdefault("size", len(seen)) % 15,
    }
    evaluate(policies, CELL, 3)
    assert (noting.calls, len(by_time), cache) == (36, 12, {})


def test_every_reset_is_called_or_named():
    class Needy:
        sign = -1

        def __call__(self, observation):
            return self.sign * worth(observation)

    class WithSeed(Needy):
        def reset(self, observation, seed=None):
            self.sign = 1 if len(observation) == 84 and seed in (*SEEDS, 4) else 0

    class Optional(Needy):
        def reset(self, first_obs=None):
            self.sign = -1 if first_obs is None else 1

    class Unknown(Needy):
        def reset(self, state): ...

    for kind in (WithSeed, Optional):
        assert np.array_equal(played(kind()), loop(lambda *_: worth))
    with pytest.warns(UserWarning, match=r"reset\(\) needs 'state', so it is not called"):
        played(Unknown())
    with pytest.warns(UserWarning, match="owner is not called"):
        played(Optional().__call__)


def test_jobs_stay_processes_inside_a_worker_of_the_users():
    (found,) = joblib.Parallel(2)([joblib.delayed(played)(by_chance, jobs=2)])
    assert np.array_equal(found, loop(seed_everything))
    with joblib.parallel_config(backend="threading"):
        assert np.array_equal(played(by_chance, jobs=2), found)
    threads = joblib.Parallel(2, backend="threading")([joblib.delayed(played)(by_chance)] * 2)
    assert np.array_equal(threads, [found] * 2)


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("def P(seen):\n open('weights.pt')", "'weights.pt' (at mine.py, line 2)"),
        ("def P(seen):\n if seen[3] > 0.9: open('late.pt')\n return 0", "(at mine.py, line 2)"),
        ("import mmwave_gym\ndef P():\n mmwave_gym.Config(n_ues=0)", "not 0. (at mine.py, line 3)"),
        (
            "def f():\n raise ValueError('a\\nb')\nf()",
            "a\nb (at mine.py, line 2, called from mine.py, line 3)",
        ),
    ],
)
def test_an_error_that_gets_no_traceback_still_gets_its_line(capsys, source, text):
    Path("mine.py").write_text(source)
    assert main(["evaluate", *FLAGS, "--jobs=2", "mine.py:P"]) == 2
    assert text in capsys.readouterr().err


def test_the_error_that_is_raised_is_the_users_and_not_that_of_our_first_try():
    class Broken(torch.nn.Module):
        def forward(self, observation):
            return {"gain": observation.unsqueeze(0)}["gian"]

    class Batches:
        def predict(self, observations):
            return {"gain": observations[:, 0]}["gian"]

    with pytest.raises(KeyError, match="gian"):
        played(Broken())
    with pytest.raises(
        IndexError, match=r"observation as batch: KeyError: 'gian' \(at test_copies"
    ):
        played(Batches())


def test_a_compiled_type_of_no_known_module_is_not_taken_for_the_users(monkeypatch):
    # A generator's pickle holds a Cython function, whose type names no module in NumPy 2.2.
    for name in [name for name in sys.modules if name.startswith("_cython_")]:
        monkeypatch.delitem(sys.modules, name)
    template = Template(np.random.default_rng(3))
    assert not template.shared
    assert template.copy().random() == template.copy().random() == np.random.default_rng(3).random()


def test_memory_that_goes_round_in_a_trials_length_is_found():
    turns = (x for _ in range(10**6) for x in range(5))
    with pytest.raises(ValueError, match="keeps memory in a generator"):
        evaluate(lambda observation: np.roll(np.arange(6.0), next(turns)), CELL, 2)
