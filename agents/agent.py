"""A trained agent, ready to play a cell."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Dict
from numpy.typing import NDArray
from torch import nn

from agents.design import Design
from agents.networks.making import make_network
from agents.networks.own import as_tensors
from agents.runs.folder import Folder, reading
from agents.runs.record import Run
from agents.runs.shipped import PRETRAINED, find_run, open_method, shipped_task
from agents.runs.weights import read_weights
from agents.settings import Settings
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import KNOWLEDGE_FIELDS, TRAFFIC_FIELDS, Config, check_config
from mmwave_gym.envs.options import Channels


class Agent:
    """A network that is bound to a cell, and always takes its best action. `load` makes one.

    With several sites it acts for each by that site's observation alone. It takes one site's, or
    all sites' at once, as the central env gives them.

    Attributes:
        config: The cell.
        discrete: True if it plays `MmWaveDiscrete-v0`, and false for `MmWave-v0`.
        env_options: The `controls` and `observation` that its env needs, if not the defaults.
            Those of a shipped open agent, or of a run with `open`, also have its inner layers.
        origin: The record and the folder of the run that it was loaded from, if any.
    """

    def __init__(
        self,
        settings: Settings,
        config: Config,
        wide: bool | None = None,
        design: Design | None = None,
        channels: Channels = None,
        sites: bool | None = None,
    ) -> None:
        design = design or Design()
        self.config, self.discrete, self.env_options = (
            config,
            settings.discrete,
            design.env_options(),
        )
        self.origin: tuple[Run, Path] | None = None
        self.has_own_code = not design.has_graph
        self._space: Any = design.observation_space(config, channels)
        with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random stream alone.
            self._network = make_network(settings, config, wide, design, self._space, sites)
        # In single precision, rounding that varies with the batch would flip close choices. A
        # network of the user's may hold constants in it, though.
        self._is_double = design.network is None
        self._network.to(torch.float64 if self._is_double else None).eval().requires_grad_(False)

    def set_weights(self, weights: dict[str, torch.Tensor]) -> None:
        """Copy weights into the network."""
        self._network.load_state_dict(weights)
        vars(self).pop("module", None)

    @cached_property
    def module(self) -> nn.Module:
        """The torch module from a batch of observations to actions, for export. Sites are rows.

        It is a copy in single precision. So where two choices tie but for rounding, it may take
        another than the agent does.
        """
        network = copy.deepcopy(self._network).to(torch.float32 if self._is_double else None)
        return (_BestSet(network) if self.discrete else network).eval()

    def act(self, observations: Any) -> NDArray[Any]:
        """Return actions [batch, size], or set numbers [batch], for a batch of observations."""
        return self._act("observations", observations, {"batch": None})

    def __call__(self, observation: Any) -> Any:
        """Return the action for one observation."""
        return self._act("observation", observation, {})[()]

    def _act(self, name: str, given: Any, batch: dict[str, int | None]) -> NDArray[Any]:
        if self.config.n_sites > 1 and _extra_axes(given, self._space) > len(batch):
            batch = batch | {"sites": self.config.n_sites}
        shapes = []

        def part(name: str, value: Any, space: Any) -> NDArray[Any]:
            names = (
                ["size"] if len(space.shape) == 1 else [f"axis{n}" for n in range(len(space.shape))]
            )
            axes = batch | dict(zip(names, space.shape, strict=True))
            array = checks.array(
                name, np.multiply(value, 1) if space.dtype == bool else value, float, **axes
            )
            shapes.append(array.shape[: len(batch)])
            return array.astype(float if self._is_double else space.dtype).reshape(-1, *space.shape)

        if not isinstance(self._space, Dict):
            seen: Any = part(name, given, self._space)
        elif isinstance(given, Mapping) and given.keys() == self._space.keys():
            seen = {key: part(f"{name}[{key!r}]", given[key], x) for key, x in self._space.items()}
        else:
            raise InputError(
                f"{name} must be a dict of {list(self._space)}. Give the env agent.env_options."
            )
        with torch.inference_mode():
            output: NDArray[Any] = self._network(as_tensors(seen)).numpy()
        actions = np.argmax(output, axis=1) if self.discrete else output.astype(np.float32)
        return actions.reshape((*shapes[0], *actions.shape[1:]))


class _BestSet(nn.Module):
    def __init__(self, values: nn.Module) -> None:
        super().__init__()
        self.values = values

    def forward(self, observations: Any) -> Any:
        return self.values(observations).argmax(1)


def _extra_axes(given: Any, space: Any) -> int:
    """Count the axes of some observations that are not in their space."""
    if isinstance(space, Dict):
        key = next(iter(space))
        return _extra_axes(given.get(key), space[key]) if isinstance(given, Mapping) else 0
    return len(getattr(given, "shape", ())) - len(space.shape)


def load(
    name_or_folder: Folder,
    config: Config | None = None,
    *,
    which: str = "best",
    channels: Channels = None,
    trust_code: bool = False,
    observation: Any = None,
    network: Any = None,
) -> Agent:
    """Return the agent of a run folder, or a shipped one, to play the cell `config`.

    A shipped name stands for that agent of the task nearest to the cell.

    Args:
        name_or_folder: Which agent.
        config: The cell. Without it, the one that the agent was trained on.
        which: The run's "best" agent, or its "last".
        channels: The imported channels that it is to play, if any.
        trust_code: Run the files that hold the run's own observation and network, if it has any.
        observation: That function itself, so that no file has to be run.
        network: Likewise, that class.
    """
    if config is not None:
        check_config(config)
    folder, shipped = find_run(name_or_folder, config or Config())
    if checks.choice("which", which, ("best", "last")) == "last" and shipped:
        raise InputError(f"which must be 'best' for {shipped}, which has no other, not 'last'.")
    run = Run.read(folder)
    config, method = config or run.config, run.layers
    if shipped and shipped not in PRETRAINED:
        method = open_method(config, shipped)
    config = config.replace(**method)
    if shipped:
        task = shipped_task(shipped, run.config)
        _warn_if_unsuited(shipped, task, run.config, config, channels is not None)
    given = {"observation": observation, "network": network}
    if unused := [role for role in given if given[role] is not None and role not in run.code]:
        raise InputError(f"{folder} was trained with no {unused[0]} of your own, so pass none.")
    design = Design.of_run(run, folder, given, checks.flag("trust_code", trust_code))
    if config.is_ideal and not run.config.is_ideal and "observation" not in run.code:
        raise InputError(
            f"{folder} holds an agent that reads report ages, margins and queues, which this ideal "
            "cell does not show. Play it on its own task."
        )
    if run.settings.policy == "mlp" and design.is_plain:
        trained, asked = (_shape(cell, run.settings.discrete) for cell in (run.config, config))
        if trained != asked:
            raise InputError(
                f"{folder} holds an mlp for {trained}, and this cell has {asked}. "
                "Only --policy graph fits any cell."
            )
    sites = run.config.n_sites > 1
    if sites and config.n_sites == 1 and run.observation in ("links", "channel"):
        raise InputError(
            f"{folder} holds an agent that reads other sites, so n_sites must be above 1."
        )
    weights, file = read_weights(folder, which)
    agent = Agent(run.settings, config, not run.config.is_ideal, design, channels, sites)
    agent.origin = run, folder
    agent.env_options |= method
    with reading(file) if design.is_plain else _fitting(folder):
        agent.set_weights(weights)
    return agent


@contextmanager
def _fitting(folder: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InputError(
            f"{folder} holds weights that its network does not have in this cell. Play a cell of "
            f"the sizes that it was trained on. {' '.join(str(error).split())}"
        ) from None


def _warn_if_unsuited(name: str, task: str, own: Config, config: Config, imported: bool) -> None:
    """Sizes and propagation carry over. What the BS knows, wants and does is another game."""
    fields: tuple[str, ...] = ("precoder", "priority", *KNOWLEDGE_FIELDS, *TRAFFIC_FIELDS)
    ages = bool(config.report_delay) and not imported
    fields = ("n_sites",) * (own.n_sites == 1) + fields
    for field in (*fields, *("fading", "speed_kmh") * ages):
        if (value := getattr(config, field)) != (trained := getattr(own, field)):
            warnings.warn(
                f"No shipped agent suits this cell. {name} is that of the task {task}, which has "
                f"{field}={trained!r}, not {value!r}. Train one with train.py.",
                stacklevel=3,
            )
            return


def _shape(config: Config, discrete: bool) -> str:
    sets = f" in sets of {min(config.n_rf_chains, config.n_slots)}" if discrete else ""
    return f"{config.n_slots} beam slots{sets}"
