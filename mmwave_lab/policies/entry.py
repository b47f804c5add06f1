"""`Entry`: a policy, with the way to play it."""

from collections.abc import Callable
from typing import Any

from mmwave_gym import checks
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import METHOD_FIELDS, check_field, check_names
from mmwave_gym.controls import OBSERVATIONS, check_controls
from mmwave_gym.user_code.code import is_code
from mmwave_lab.playing.method import DEFAULTS, env_part


class Entry:
    """A policy, and how it meets the env. It stands wherever a policy can.

    Args:
        policy: Anything that `evaluate` takes.
        wrap: Takes the single env and returns it wrapped, as for the policy's training. The result
            may be a `VecEnv` of Stable-Baselines3. The score is read beneath the wrappers.
        discrete: Whether that env is the discrete one. By default, the one that takes the actions.
        central: With several sites, it acts for them all. Otherwise each site has a copy of it.
        **method: The policy's `controls` and `observation`, as the env takes them, and its own
            values of the method fields, such as `power="mcs"`.
    """

    def __init__(
        self,
        policy: Any,
        *,
        wrap: Callable[[Any], Any] | None = None,
        discrete: bool | None = None,
        central: bool = False,
        **method: Any,
    ) -> None:
        check_names(method.keys() - DEFAULTS.keys(), "wrap", "discrete", "central", *DEFAULTS)
        if others := [name for name in method if name not in (*METHOD_FIELDS, *DEFAULTS)]:
            raise InputError(
                f"{others[0]} belongs to the task, which all policies share: give it to evaluate. "
                f"An Entry takes {', '.join([*DEFAULTS, *METHOD_FIELDS])}."
            )
        if wrap is not None and not callable(wrap):
            raise InputTypeError(
                f"wrap must be a class or a function that wraps an env, not {type(wrap).__name__}."
            )
        self.policy, self.wrap = policy, wrap
        self.discrete = None if discrete is None else checks.flag("discrete", discrete)
        self.central = checks.flag("central", central)
        self.method = {name: _checked(name, value) for name, value in method.items()}
        if isinstance(inner := policy, Entry):  # What the outer one says goes on top.
            if wrap is not None and inner.wrap is not None:
                raise InputError("wrap is given twice: the policy is an Entry with its own.")
            self.policy, self.method = inner.policy, inner.method | self.method
            self.wrap = inner.wrap if wrap is None else wrap
            self.discrete = inner.discrete if discrete is None else discrete
            self.central |= inner.central

    @property
    def needs_env(self) -> bool:
        """Whether it says anything that only a policy in an env can use."""
        return self.wrap is not None or bool(env_part(self.method))

    def holding(self, policy: Any) -> "Entry":
        """Return an entry that says the same of another policy."""
        return Entry(
            policy, wrap=self.wrap, discrete=self.discrete, central=self.central, **self.method
        )

    def __repr__(self) -> str:
        said = {"wrap": self.wrap, "discrete": self.discrete, "central": self.central or None}
        said |= self.method
        words = [f", {name}={value!r}" for name, value in said.items() if value is not None]
        return f"Entry({self.policy!r}{''.join(words)})"


def _checked(name: str, value: Any) -> Any:
    if name == "controls":
        return check_controls(value)
    if name in ("observation", "reward") and is_code(value):
        return value
    if name == "observation":
        return checks.choice(name, value, OBSERVATIONS)
    return check_field(name, value)
