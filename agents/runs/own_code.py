"""How a run records the user's code and world, and finds them again."""

import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

from agents.runs.record import TRACE, Run
from mmwave_gym.checks import InputError
from mmwave_gym.user_code.code import Code
from mmwave_gym.user_code.identity import identity, is_same
from mmwave_gym.world.own_world import OwnWorld
from mmwave_gym.world.trace import Trace

Record = dict[str, Any]


def record_of(part: Code | Trace) -> Record:
    """Return what a run keeps of a function, a class or a trace."""
    if isinstance(part, Trace):  # Its identity holds in any Python.
        known = {"address": str(part.path), "sha256": None, "identity": f"{TRACE} {part.digest}"}
    else:
        known = {"address": part.address, "sha256": part.digest(), "identity": identity(part).text}
    return {"name": part.name} | known


def code_difference(one: Record, other: Record) -> str:
    """Say why two records of a user's code may not be of the same, or nothing if they are."""
    names = " and ".join(dict.fromkeys([one["name"], other["name"]]))
    if (same := is_same(one["identity"], other["identity"])) is not None:
        if not same and one["identity"].startswith(TRACE):
            return f"the packets of {names} are not the same"
        return "" if same else f"the code of {names}, or a value that it holds, is not the same"
    # Where there is no identity, a function that a file names is at least known by that file.
    known = [(x["sha256"], (x["address"] or "").rpartition(":")[2]) for x in (one, other)]
    is_shown = known[0] == known[1] and all(known[0])
    return "" if is_shown else f"the sameness of {names} cannot be shown, and is assumed"


def world_difference(one: Record | None, other: Record | None) -> str:
    """The same for two runs' arrivals or attenuations, which they may lack."""
    if one and other:
        return code_difference(one, other)
    return f"only one has {either['name']}" if (either := one or other) else ""


def warn_if_changed(then: Record | None, part: Code | Trace, role: str, folder: Path) -> None:
    """Warn unless a part of the user's is the one that a run was trained with."""
    if then is None:
        return
    now, trained = record_of(part), f"{folder} was trained with the {role} {then['name']}"
    if then["sha256"] and now["sha256"] not in (then["sha256"], None):
        how = f"The file of {part.name} has changed since {trained}"
    elif how := code_difference(then, now):
        how = f"{trained}, but {how}"
    if how:
        warnings.warn(f"{how}. If it now does something else, so does the run.", stacklevel=4)


def recorded_part(run: Run, folder: Path, role: str, trust_code: bool) -> Code | Trace | None:
    """Return a run's own arrivals or attenuation. A trace is no code, so it needs no trust."""
    if (saved := run.world.get(role)) is None:
        return None
    if role == "arrivals" and role not in run.roles_with_code:
        if not (path := _found(saved["address"], folder)).exists():
            raise InputError(f"{folder} needs its trace {path}. Pass it as --arrivals.")
        part: Any = Trace.open(path)
    else:
        part = Code(role, recorded_code(role, saved, folder, trust_code))
    warn_if_changed(saved, part, role, folder)
    return part  # type: ignore[no-any-return]


def resumed_world(run: Run, folder: Path, given: OwnWorld, trust_code: bool) -> OwnWorld:
    """Return the world in which a run goes on."""
    for role, part in given.parts.items():
        if role not in run.world:
            raise InputError(f"{folder} was trained with no {role}, so it cannot resume with any.")
        warn_if_changed(run.world[role], part, role, folder)
    missing = run.world.keys() - given.parts.keys()
    return OwnWorld.of(
        **given.parts, **{x: recorded_part(run, folder, x, trust_code) for x in missing}
    )


def recorded_code(role: str, saved: Record, folder: Path, trust_code: bool) -> Any:
    """Return the text or the object that a run's record stands for, if the user trusts it."""
    if saved["address"] is None:
        call = "evaluate" if role in OwnWorld._fields else "agents.load"
        raise InputError(
            f"{folder} needs the {role} {saved['name']}, which no file names. Pass it from Python, "
            f"as in {call}(folder, {role}=...)."
        )
    home, _, name = saved["address"].rpartition(":")
    home = str(_found(home, folder)) if home.endswith(".py") else home
    if not trust_code:
        raise InputError(
            f"{folder} needs to run the code in {home} for its {role}. If you trust that, pass "
            "--trust-code, or trust_code=True."
        )
    # The script that is running must not start again.
    return Code.in_main(home, name) or f"{home}:{name}"


def _found(saved: str, folder: Path) -> Path:
    """Return a path of the run's. If that has moved, it may be in the run or the working folder."""
    name = PureWindowsPath(saved).name  # It splits at either kind of slash.
    return next((x for x in (Path(saved), folder / name, Path(name)) if x.exists()), Path(saved))
