"""`agent.module`, and taking it out of Python."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch

import agents
from agents.networks.own import as_tensors
from mmwave_gym import TASKS
from mmwave_gym.tasks import env_id


def played(agent, task):
    """Yield the observations of a few mega blocks, and the agent's actions."""
    name = env_id(task, discrete=agent.discrete)
    envs = gym.make_vec(f"mmwave_gym:{name}", 3, **agent.env_options)
    seen = envs.reset(seed=0)[0]
    for _ in range(12):
        yield seen, (actions := agent.act(seen))
        seen = envs.step(actions)[0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "task"), [("pretrained-open-2", "headset"), ("pretrained-dqn", "paper")]
)
def test_onnx_gives_the_agents_actions(name, task):
    agent = agents.load(name, TASKS[task])
    steps = list(played(agent, task))
    example = as_tensors(steps[0][0])
    names = list(example) if isinstance(example, dict) else ["observations"]
    model = torch.onnx.export(agent.module, (example, {}), input_names=names, verbose=False)
    session = onnxruntime.InferenceSession(model.model_proto.SerializeToString())
    for seen, actions in steps:
        (found,) = session.run(None, seen if isinstance(seen, dict) else {"observations": seen})
        np.testing.assert_allclose(found, actions, atol=1e-4)
    assert len({actions.tobytes() for _, actions in steps}) > 6


def test_the_module_takes_each_site_as_a_row_and_is_a_copy():
    agent = agents.load("pretrained-open-2", TASKS["dense"])
    seen, actions = next(played(agent, "dense"))
    rows = {key: torch.tensor(x).flatten(0, 1) for key, x in seen.items()}
    np.testing.assert_allclose(agent.module(rows).reshape(actions.shape), actions, atol=1e-4)
    agent.module.scale.zero_()
    assert np.array_equal(agent.act(seen), actions)
