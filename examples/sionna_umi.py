"""Make 3GPP TR 38.901 UMi channels at 28 GHz with Sionna, import them, and score on them."""

import argparse
from pathlib import Path

import sionna.phy
import torch
from sionna.phy.channel import (
    cir_to_ofdm_channel,
    gen_single_sector_topology,
    subcarrier_frequencies,
)
from sionna.phy.channel.tr38901 import AntennaArray, UMi

from mmwave_gym import Config, import_channels
from mmwave_lab import evaluate

POLICIES = ["random", "round-robin", "heuristic", "pretrained-ppo", "pretrained-dqn", "greedy"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--drops", type=int, default=40)
parser.add_argument("--out", type=Path, help="a new .npz file to keep the channels in")
arguments = parser.parse_args()
if arguments.out and arguments.out.exists():
    parser.error(f"{arguments.out} exists.")

sionna.phy.config.seed = 0
# Sionna's time and memory grow with the antennas, and a UE's four beams need only four.
config = Config(n_ue_antennas=4)
carrier_hz = config.carrier_ghz * 1e9
bs_array, ue_array = (
    AntennaArray(1, n_antennas, "single", "V", "omni", carrier_hz)
    for n_antennas in (config.n_bs_antennas, config.n_ue_antennas)
)
model = UMi(carrier_hz, "low", ut_array=ue_array, bs_array=bs_array, direction="downlink")
frequencies = subcarrier_frequencies(config.n_rbls, config.rbl_spacing_mhz * 1e6)


def draw_ue():
    """Return the response of one outdoor UE at walking pace, sampled every 5 ms."""
    walking = {"min_ut_velocity": 3 / 3.6, "max_ut_velocity": 3 / 3.6}
    model.set_topology(*gen_single_sector_topology(1, 1, "umi", indoor_probability=0.0, **walking))
    gains, delays = model(num_time_samples=config.n_blocks, sampling_frequency=200.0)
    return cir_to_ofdm_channel(frequencies, gains, delays, normalize=False)  # keep the path loss


# A generator, so that each drop is reduced before the next is made.
drops = (torch.cat([draw_ue() for _ in range(config.n_ues)], dim=1) for _ in range(arguments.drops))
channels = import_channels(drops, layout="sionna", scale="gain", config=config, shares=(0, 0, 1))
if arguments.out:
    channels.save(arguments.out)
print(evaluate(POLICIES, channels=channels))
