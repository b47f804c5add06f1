"""Where drops come from, and on what terms a policy plays them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mmwave_gym import checks
from mmwave_gym.cell.cells import Cells
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS, ActionLayout
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.seeds import SPLITS
from mmwave_gym.user_code.code import Code
from mmwave_gym.world.own_world import OwnWorld
from mmwave_lab.playing.method import env_part

DEFAULT_DROPS = 200
MAX_DROPS = 1_000_000


class World(NamedTuple):
    """Where drops come from, and on what terms a policy plays them."""

    config: Config
    channels: ChannelSet | None = None
    interface: Mapping[str, Any] = {}  # a policy's controls, observation and reward function
    trust_code: bool = False
    split: str = "test"
    all_channels: ChannelSet | None = None  # of which `channels` are the split's part
    watch: Callable[[Cells], None] | None = None  # is shown a drop's start, and each block's end
    own: OwnWorld = OwnWorld()  # the user's arrivals and attenuation
    metrics: Mapping[str, Code] = {}

    @property
    def has_users_parts(self) -> bool:
        """Whether it takes more than the Config to say what is played."""
        return self.channels is not None or bool(self.own or self.metrics)

    def under(self, method: Mapping[str, Any]) -> "World":
        """Return the same drops, with a policy's own method."""
        interface = env_part(method)
        fields = {name: value for name, value in method.items() if name not in interface}
        try:
            config = self.config.replace(**fields) if fields else self.config
            ActionLayout(method.get("controls", BEAMS), config)
            return self._replace(config=config, interface=interface)
        except InputError as error:
            raise InputError(f"Its method cannot go with this cell: {error}") from None

    def seeds(self, first: Any, count: Any, name: str = "seed") -> range:
        """Return the seeds of `count` drops of the split, from number `first` on."""
        pool = SPLITS[self.split] if self.channels is None else range(self.channels.n_drops)
        pool = pool[checks.integer(name, first, 0, len(pool) - 1) :]
        count = min(DEFAULT_DROPS, len(pool)) if count is None else count
        name = "drops"
        if self.channels is not None:
            purpose = "testing" if self.split == "test" else self.split
            name += f" (the channels hold {self.channels.n_drops} for {purpose})"
        return pool[: checks.integer(name, count, 1, min(MAX_DROPS, len(pool)))]

    def show(self, cells: Cells) -> None:
        """Let whoever watches see the cells."""
        if self.watch is not None:
            self.watch(cells)

    def env_options(self) -> dict[str, Any]:
        """Return the arguments of an env that plays these drops."""
        split = None if self.channels is None else "all"
        options = {"config": self.config, "channels": self.channels, "split": split}
        return options | self.own.parts | dict(self.interface)
