"""The flags that `evaluate`, `sweep` and `replay` share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

import tyro

import baselines
from agents.runs import shipped
from mmwave_gym.checks import InputError
from mmwave_lab.cli.flags import CellFlags, Metrics, read_metrics

POLICY_HELP = (
    f"Any of {', '.join((*baselines.NAMES, *shipped.NAMES))}; a baseline on the inner layers of "
    "an open agent, as in sticky+open or sticky+open-2; a run folder; several seeds as a,b,c or as "
    "the folder that holds them; file.py:name or module:name; a Stable-Baselines3 .zip that you "
    "trust, or model.zip+statistics.pkl."
)
Policies = Annotated[
    tuple[str, ...], tyro.conf.Positional, tyro.conf.arg(metavar="POLICY", help=POLICY_HELP)
]


@dataclass(frozen=True)
class Playing:
    """How a policy is played."""

    split: str = "test"
    """Which drops: test, to report, or validation, to tune on."""
    built_in_channels: tyro.conf.FlagCreatePairsOff[bool] = False
    """Play the built-in model, even if the runs were trained on imported channels."""
    solver: str = "search"
    """For the paper's offline optimum: search, or the far slower lp."""
    trust_code: tyro.conf.FlagCreatePairsOff[bool] = False
    """Run the files that a run names for its own observation, network and world."""
    metrics: Metrics = field(default_factory=list)

    def arguments(self, policies: Sequence[str], cell: CellFlags) -> dict[str, Any]:
        """Return these flags and the cell, as keyword arguments of the function of that name."""
        from mmwave_lab.policies.naming import trained_cell, trained_world

        if (built_in := self.built_in_channels) and cell.channels_path:
            raise InputError("Pass --channels or --built-in-channels, not both.")
        world = cell.arrivals, cell.attenuation
        if cell.task is None:
            world = trained_world(policies, *world, self.trust_code)
            config, opened = trained_cell(policies, cell.fields, cell.channels_path, built_in)
        else:
            config, opened = cell.resolve()
        names = {item.name for item in fields(Comparing)} & vars(self).keys()
        own = {name: getattr(self, name) for name in names - {"built_in_channels"}}
        own |= {
            "arrivals": world[0],
            "attenuation": world[1],
            "metrics": read_metrics(self.metrics),
        }
        return own | {"config": config, "channels": opened}


@dataclass(frozen=True)
class Comparing(Playing):
    """How several policies are played on many drops."""

    drops: int | None = None
    """How many drops. By default 200, or those of --channels in the split if they are fewer."""
    seed: int = 0
    """The first drop's number. The others count up from it."""
    reference: str | None = None
    """Also give paired ratios to this policy. It is played too, if it is not among the others."""
    jobs: int | None = None
    """Worker processes. By default, one for each core."""
    ray_address: str | None = None
    """HOST:PORT of a Ray cluster to run the workers on."""

    def arguments(self, policies: Sequence[str], cell: CellFlags) -> dict[str, Any]:
        """A run that is the reference has a say in the cell too."""
        return super().arguments([*policies, *filter(None, [self.reference])], cell)
