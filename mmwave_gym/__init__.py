"""A Gymnasium environment for beam scheduling in a millimetre-wave cell.

One step runs through four subpackages: `radio` (what the world is like), `scheduling` (what is
decided in one block), `cell` (what lasts from block to block) and `envs` (how an agent sees it).
"""

from typing import TYPE_CHECKING, Any

import gymnasium

from mmwave_gym import lazy
from mmwave_gym.config import Config
from mmwave_gym.tasks import TASKS, env_id

if TYPE_CHECKING:
    from mmwave_gym.envs.observations.layout import split_observation
    from mmwave_gym.importing.channel_set import ChannelSet
    from mmwave_gym.importing.importer import import_channels
    from mmwave_gym.scheduling.block import Allocation, MegaBlock
    from mmwave_gym.scheduling.transmission import transmit

__version__ = "0.1.0"
__all__ = [
    "TASKS",
    "Allocation",
    "ChannelSet",
    "Config",
    "MegaBlock",
    "import_channels",
    "parallel_env",
    "split_observation",
    "transmit",
]

__getattr__ = lazy.exports(
    __name__,
    {
        "Allocation": "scheduling.block",
        "ChannelSet": "importing.channel_set",
        "MegaBlock": "scheduling.block",
        "import_channels": "importing.importer",
        "split_observation": "envs.observations.layout",
        "transmit": "scheduling.transmission",
    },
)


def parallel_env(*, shared_reward: bool = True, discrete: bool = False, **options: Any) -> Any:
    """Return a PettingZoo `ParallelEnv` with an agent at each site. It needs `[multi-agent]`.

    Args:
        shared_reward: Give each agent the sum of the sites' rewards, and not its own site's.
        discrete: Let each choose a beam set by its number, as in `MmWaveDiscrete-v0`.
        **options: What `gym.make` takes. With no `task`, `config` or `channels`, it is `dense`.
    """
    from mmwave_gym.envs.parallel import MmWaveParallelEnv

    default = {} if options.keys() & {"config", "channels"} else {"task": "dense"}
    return MmWaveParallelEnv(shared_reward, discrete, **default | options)


for _task in TASKS:
    for _discrete, _name in ((False, "MmWave"), (True, "MmWaveDiscrete")):
        gymnasium.register(
            env_id(_task, discrete=_discrete),
            entry_point=f"mmwave_gym.envs.single:{_name}Env",
            vector_entry_point=f"mmwave_gym.envs.vector:{_name}VectorEnv",
            kwargs={} if _task == "paper" else {"task": _task},
        )
