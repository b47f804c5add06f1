"""A trained agent, ready to play a cell."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from agents import runs
from agents.networks import make_network
from agents.settings import Settings
from agents.storage import read_tensors
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import KNOWLEDGE_FIELDS, TRAFFIC_FIELDS, Config, check_config
from mmwave_gym.envs.observation import observation_space
from mmwave_gym.tasks import TASKS, nearest_task


class Agent:
    """A network that is bound to a cell, and always takes its best action. `load` makes one.

    Attributes:
        config: The cell.
        discrete: True if it plays `MmWaveDiscrete-v0`, and false for `MmWave-v0`.
        origin: The record and the folder of the run that it was loaded from, if any.
    """

    def __init__(self, settings: Settings, config: Config, wide: bool | None = None) -> None:
        self.config, self.discrete = config, settings.discrete
        self.origin: tuple[runs.Run, Path] | None = None
        self._size = observation_space(config).shape[0]
        with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random stream alone.
            # In single precision, rounding that varies with the batch would flip close choices.
            self._network = make_network(settings, config, wide).double().requires_grad_(False)

    def set_weights(self, weights: dict[str, torch.Tensor]) -> None:
        """Copy weights into the network."""
        self._network.load_state_dict(weights)

    def act(self, observations: Any) -> NDArray[Any]:
        """Return scores [batch, slots], or set numbers [batch], for observations [batch, size]."""
        batch = checks.array("observations", observations, np.float64, batch=None, size=self._size)
        with torch.inference_mode():
            output: NDArray[Any] = self._network(torch.from_numpy(batch)).numpy()
        return np.argmax(output, axis=1) if self.discrete else output.astype(np.float32)

    def __call__(self, observation: Any) -> Any:
        """Return the action for one observation."""
        return self.act(checks.array("observation", observation, float, size=self._size)[None])[0]


def load(
    name_or_folder: runs.Folder, config: Config | None = None, *, imported: bool = False
) -> Agent:
    """Return the best agent of a run folder, or a shipped one, to play the cell `config`.

    `pretrained-ppo` and `pretrained-dqn` name the shipped agents of the task nearest to the cell.
    Without `config`, the cell is the one that the agent was trained on. `imported` says that it
    plays imported channels, whose fading `config` does not describe.
    """
    if config is not None:
        check_config(config)
    folder, shipped = runs.as_path(name_or_folder), None
    if isinstance(name_or_folder, str):
        name = name_or_folder.lower().replace("_", "-")
        if name in runs.PRETRAINED:
            shipped = name, nearest_task(config or Config())
            folder = runs.shipped_folder(*shipped)
        elif not folder.exists() and (hint := checks.suggestion(name, runs.PRETRAINED)):
            raise InputError(f"{folder} is not a run folder: it does not exist.{hint}")
    run = runs.Run.read(folder)
    config = config or run.config
    if shipped:
        _warn_if_unsuited(*shipped, config, imported)
    if config.is_ideal and not run.config.is_ideal:
        raise InputError(
            f"{folder} holds an agent that reads report ages, margins and queues, which this ideal "
            "cell does not show. Play it on its own task."
        )
    if run.settings.policy == "mlp":
        trained, asked = (_shape(cell, run.settings.discrete) for cell in (run.config, config))
        if trained != asked:
            raise InputError(
                f"{folder} holds an mlp for {trained}, and this cell has {asked}. "
                "Only --policy graph fits any cell."
            )
    weights, _ = read_tensors(folder / runs.BEST)
    agent = Agent(run.settings, config, wide=not run.config.is_ideal)
    agent.origin = run, folder
    with runs.reading(folder / runs.BEST):
        agent.set_weights(weights)
    return agent


def _warn_if_unsuited(name: str, task: str, config: Config, imported: bool) -> None:
    """Sizes and propagation carry over. What the BS knows, wants and does is another game."""
    fields = ("precoder", "priority", *KNOWLEDGE_FIELDS, *TRAFFIC_FIELDS)
    ages = bool(config.report_delay) and not imported
    for field in (*fields, *("fading", "speed_kmh") * ages):
        if (value := getattr(config, field)) != (trained := getattr(TASKS[task], field)):
            warnings.warn(
                f"No shipped agent suits this cell. {name} is that of the task {task}, which has "
                f"{field}={trained!r}, not {value!r}. Train one with train.py.",
                stacklevel=3,
            )
            return


def _shape(config: Config, discrete: bool) -> str:
    sets = f" in sets of {min(config.n_rf_chains, config.n_slots)}" if discrete else ""
    return f"{config.n_slots} beam slots{sets}"
