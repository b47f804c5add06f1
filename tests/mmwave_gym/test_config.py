"""`Config`: what it accepts, what it refuses, and that its page of the docs is complete."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pytest

from mmwave_gym import Config
from mmwave_gym.checks import InputError
from mmwave_gym.config import FIELDS as ABOUT
from mmwave_gym.config import METHOD_FIELDS

from helpers import ROOT

FIELDS = dataclasses.fields(Config)
PAGE = ROOT / "docs" / "configuration.md"


def documented():
    """The default and the allowed values of each field on the page."""
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \| (.+?) \| .+ \|$", PAGE.read_text("utf-8"), re.M)
    return {name: (default, allowed) for name, default, allowed in rows}


@pytest.mark.parametrize("name", [item.name for item in FIELDS])
def test_every_field_refuses_nonsense_by_name(name):
    for value in (None, "many", np.nan, np.inf, -1e300, 10**30, [], {}, 1j, [[1, 2]]):
        with pytest.raises(InputError, match=f"{name} must"):
            Config(**{name: value})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"n_ues": 0}, "n_ues must be an integer from 1 to 10,000, not 0"),
        ({"n_ues": 2.5}, "not 2.5"),
        ({"n_ues": True}, "not True"),
        ({"n_ues": "3"}, "not '3'"),
        ({"line_of_sight": "no"}, "true or false"),
        ({"power": "waterfilling"}, "Did you mean 'water-filling'"),
        ({"n_rf_chain": 3}, "Did you mean 'n_rf_chains'"),
        ({"zzz": 3}, "docs/configuration.md"),
        ({"radius_m": 5}, "min_distance_m must be at most radius_m"),
        ({"min_rate_mbps": 3}, "at most initial_rate_mbps"),
        ({"rbl_bandwidth_mhz": 5}, "at most rbl_spacing_mhz"),
        ({"n_bs_beams": 1, "n_ue_beams": 1, "beam_pairs": 2}, "beam_pairs must be at most"),
        ({"mcs_efficiencies": [1, 2]}, "equally long"),
        ({"mcs_efficiencies": [1, 2], "mcs_thresholds_db": [3, 3]}, "rising"),
        ({"tight_curve": (1, 0)}, "tight_curve must"),
        (
            {"user_selection": "greedy", "n_ues": 1000, "n_rf_chains": 256, "n_bs_beams": 256},
            "would not end in practice",
        ),
    ],
    ids=str,
)
def test_a_wrong_value_is_explained(fields, message):
    with pytest.raises(InputError, match=message):
        Config(**fields)
    with pytest.raises(InputError, match=message):
        Config().replace(**fields)


def test_what_people_pass_becomes_plain_values():
    config = Config(
        n_ues=np.uint8(200),
        beam_pairs=np.int8(2),
        radius_m=np.float32(50),
        tx_power_dbm=30,
        precoder=np.str_("None"),
        power=" Water_Filling ",
        line_of_sight=np.True_,
        mcs_efficiencies=np.array([1, 2]),
        mcs_thresholds_db=range(2),
    )
    assert (config.n_links, config.precoder, config.power) == (400, "none", "water-filling")
    assert list(map(type, config.to_dict().values())) == [type(item.default) for item in FIELDS]
    for twin in (json.loads(json.dumps(config.to_dict())), dataclasses.asdict(config)):
        assert Config(**twin) == config and hash(Config(**twin)) == hash(config)
    assert pickle.loads(pickle.dumps(config)) == config


def test_the_limits_lie_well_above_real_use():
    config = Config(
        n_ues=1000, n_rbls=1000, n_rf_chains=1000, user_selection="greedy", n_bs_beams=16
    )
    assert (config.n_links, config.n_slots) == (1000, 16)


def test_a_config_is_frozen_and_takes_keywords_only():
    with pytest.raises(AttributeError):
        Config().n_ues = 3
    with pytest.raises(TypeError):
        Config(10)


def test_the_docs_list_every_field():
    assert list(documented()) == [item.name for item in FIELDS]


@pytest.mark.parametrize("item", FIELDS, ids=lambda item: item.name)
def test_the_docs_give_the_true_default_and_range(item):
    def numbers(text):
        text = text.replace(",", "").replace("−", "-")
        return [float(number) for number in re.findall(r"-?\d[\d.]*(?:e-?\d+)?", text)]

    (default, allowed), limits = documented()[item.name], item.metadata["check"].keywords
    if "choices" in limits:
        assert default == f"`{item.default}`"
        assert tuple(re.findall("`(.+?)`", allowed)) == limits["choices"]
    elif isinstance(item.default, bool):
        assert default == str(item.default).lower()
    elif not item.name.startswith("mcs_"):
        assert numbers(default) == pytest.approx(np.ravel(item.default), rel=1e-4)
    if "low" in limits:
        assert numbers(allowed) == [limits["low"], limits["high"]]


def test_what_is_derived_from_the_fields():
    assert set(METHOD_FIELDS) == {
        *("user_selection", "power", "priority", "reward", "window"),
        *("margin_db", "margin_step_db", "target_error_rate"),
        *("prediction_order", "link_adaptation"),
    }
    first = json.loads((PAGE.parents[1] / "tests/data/result-v1.json").read_text())["config"]
    assert {name for name, about in ABOUT.items() if about.since == 1} == set(first)
