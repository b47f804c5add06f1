"""Whether a model's spaces are those of the env, and if not, the likely cause."""

from typing import Any

from gymnasium.spaces import Dict, Discrete

from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observations.layout import Layout
from mmwave_gym.tasks import TASKS
from mmwave_lab.policies.stock_models import ADVICE

_WRAP = (
    f"If it was trained behind a wrapper, {ADVICE}. An Entry takes controls and observation too."
)


def check_spaces(model: Any, env: Any, config: Config) -> None:
    """Refuse a model of another cell, as far as it says what its spaces are."""
    ours, space = _shape(env.observation_space), getattr(model, "observation_space", None)
    if hasattr(space, "shape") and (shape := _shape(space)) != ours:
        raise InputError(
            f"The model reads observations of shape {shape}, but this cell's are {ours}. "
            + _why_other_shape(shape, config)
        )
    space, offered = getattr(model, "action_space", None), env.action_space
    if isinstance(space, Discrete) and isinstance(offered, Discrete):
        trained = getattr(model, "trained_cell", None) or config
        chains = [trained.n_rf_chains]  # Three of ten and seven of ten are equally many.
        if trained.n_streams == config.n_streams or not isinstance(env.beneath, Discrete):
            if space.n == offered.n:
                return
            counts = range(1, min(config.n_slots, 32) + 1)
            chains = [k for k in counts if len(list_beam_sets(config.n_slots, k)) == space.n]
        cause = f"It seems to be trained with n_rf_chains={' or '.join(map(str, chains))}"
        raise InputError(
            f"The model chooses among {space.n} beam sets, which are not the {offered.n} of this "
            f"cell with n_rf_chains={config.n_rf_chains}. "
            + (f"{cause}: pass that cell." if chains else _WRAP)
        )
    if (shape := getattr(space, "shape", None)) not in (None, (), offered.shape):
        raise InputError(
            f"The model's actions have shape {shape}, but this cell takes {offered}. {_WRAP}"
        )


def check_agent(agent: Any, config: Config) -> None:
    """Refuse one of our agents that is bound to a cell of other sizes."""

    def sizes(cell: Config) -> str:
        layout = "the ideal cell's" if cell.is_ideal else "the wide"
        return f"{cell.n_slots} beam slots, n_rf_chains={cell.n_rf_chains} and {layout} observation"

    own = agent.config
    for name in ("n_sites", *("n_ues", "beam_pairs", "n_rbls") * bool(agent.env_options)):
        if getattr(own, name) != getattr(config, name):
            raise InputError(
                f"The agent was loaded for {name}={getattr(own, name)}, and this cell has "
                f"{getattr(config, name)}. Pass its folder, or give agents.load this cell."
            )
    if Layout.of(own) != Layout.of(config) or (
        agent.discrete and own.n_streams != config.n_streams
    ):
        raise InputError(
            f"The agent was loaded for {sizes(own)}, and this cell has {sizes(config)}. Pass its "
            "name or its folder, or give agents.load this cell."
        )


def check_layers(built: Any, method: dict[str, Any]) -> None:
    """Refuse inner layers for a scheduler that was `built` before, and so cannot have them."""
    for name in method.keys() & {"user_selection", "power"} if built is not None else ():
        if getattr(getattr(built, "config", None), name, None) != method[name]:
            raise InputError(
                f"{name}={method[name]!r} cannot reach a scheduler that is built already. Pass its "
                "name or its class, which gets the Config."
            )


def _shape(space: Any) -> Any:
    return {k: _shape(x) for k, x in space.items()} if isinstance(space, Dict) else space.shape


def _why_other_shape(shape: Any, config: Config) -> str:
    if isinstance(shape, tuple) and len(shape) == 1 and (layout := Layout.of_size(shape[0])):
        tasks = [name for name, own in TASKS.items() if Layout.of(own) == layout]
        hint = f", such as --task {' or '.join(tasks)}" if tasks else ""
        if layout.wide == config.is_ideal:
            which = "with late reports, margins or traffic" if layout.wide else "that was ideal"
            return f"It seems to be trained on a cell {which}. Pass that cell{hint}."
        if layout.n_slots != config.n_slots:
            return (
                f"Its cell had {layout.n_slots} beam slots, as with n_ues={layout.n_slots}, and "
                f"this one has {config.n_slots}. Pass the cell that it was trained on{hint}."
            )
    return f"Pass the cell that it was trained on. {_WRAP}"
