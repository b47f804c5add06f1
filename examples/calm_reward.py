"""Train PPO on a reward that charges for switching beams, and score it on the task."""

import argparse
import tempfile

import agents
from mmwave_lab import evaluate


def calm(view):
    switched = (view.chosen & ~view.chosen_before).sum(axis=1)
    return view.gm_reward - 0.05 * switched


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--drops", type=int, default=50)
    options = parser.parse_args()

    settings = agents.PPOSettings.for_task(
        "sounding", steps=options.steps, validation_drops=options.drops
    )
    with tempfile.TemporaryDirectory() as run:
        agents.train(settings, run, task="sounding", reward=calm)
        print(evaluate({"calm": run, "sticky": "sticky"}, task="sounding", drops=options.drops))
