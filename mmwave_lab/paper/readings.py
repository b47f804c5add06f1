"""Ways to read what the paper leaves open. None was picked for the figures that it gives."""

from typing import Any, NamedTuple

from mmwave_gym.config import Config
from mmwave_lab.paper.studies import Point


class Reading(NamedTuple):
    """Changes to the default cell."""

    fields: dict[str, Any]
    unweighted: bool = False  # whether the offline study's water-filling is without weights

    def cell(self, base: Config) -> Config:
        """Return `base` under this reading."""
        return base.replace(**self.fields)

    def point(self, point: Point) -> Point:
        """Return what a claim's point means under this reading."""
        swap = self.unweighted and point.policy == "offline-water-filling"
        return point._replace(policy="offline-unweighted") if swap else point


READINGS = {
    "default": Reading({}),
    "literal": Reading({"fading": "delays", "divide_by_paths": True, "line_of_sight": True}, True),
}


def _spreads(factor: float) -> Reading:
    names = "bs_angle_spread_deg", "ue_angle_spread_deg"
    return Reading({name: factor * getattr(Config, name) for name in names})


def _thresholds(shift_db: float) -> Reading:
    """The smooth curves move too, or optimised power would aim at the old table."""
    fields: dict[str, Any] = {
        "mcs_thresholds_db": [round(level + shift_db, 6) for level in Config.mcs_thresholds_db]
    }
    for name in ("tight_curve", "upper_curve"):
        a, b = getattr(Config, name)
        fields[name] = a, round(b * 10 ** (shift_db / 10), 6)
    return Reading(fields)


CHANGES = {
    "Delays drawn anew": Reading({"fading": "delays"}),
    "Divided by paths": Reading({"divide_by_paths": True}),
    "Unweighted water-filling": Reading({}, True),
    "Line of sight": Reading({"line_of_sight": True}),
    "No coverage rule": Reading({"require_coverage": False}),
    "Twice the clusters": Reading({"mean_clusters": 2 * Config.mean_clusters}),
    "Half the angle spreads": _spreads(0.5),
    "Twice the angle spreads": _spreads(2),
    "MCS thresholds 3 dB higher": _thresholds(3),
}
"""One change at a time, for the sensitivity study."""
