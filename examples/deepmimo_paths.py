"""Import what DeepMIMO computes for made-up paths on a planar array, and check it by hand.

With a real scenario, `dataset = deepmimo.load(name)` takes the place of the made-up one.
"""

import deepmimo
import gymnasium as gym
import numpy as np

from mmwave_gym import Config, import_channels
from mmwave_lab import evaluate

PANEL, SUBCARRIERS = (16, 4), 22 * 24
config = Config(n_ues=6, n_bs_antennas=64, n_bs_beams=12, n_ue_antennas=2, n_ue_beams=2)
directions = np.array([(az, el) for az in (-50, -30, -10, 10, 30, 50) for el in (-25, 0)])

# Each UE has one path, which leaves along one of the beams. Arrays are [UEs, paths].
rng = np.random.default_rng(0)
beam = rng.permutation(len(directions))[: config.n_ues]
power_db, delay_s = rng.uniform(-130, -110, (6, 1)), rng.uniform(5e-8, 4e-7, (6, 1))
doppler_hz, phase_deg = rng.uniform(-80, 80, (6, 1)), rng.uniform(-180, 180, (6, 1))
dataset = deepmimo.Dataset(
    {
        "power": power_db,
        "delay": delay_s,
        "phase": phase_deg,
        "doppler": doppler_hz,
        "aod_az": directions[beam, :1].astype(float),
        "aod_el": 90.0 - directions[beam, 1:],  # from the zenith
        "aoa_az": np.full((6, 1), 30.0),
        "aoa_el": np.full((6, 1), 90.0),
        "rx_pos": np.zeros((6, 3)),
        "tx_pos": np.zeros((1, 3)),
    }
)
parameters = deepmimo.ChannelParameters(
    bs_antenna={"shape": PANEL},
    ue_antenna={"shape": (2, 1)},
    doppler=True,
    ofdm={
        "bandwidth": config.n_rbls * config.rbl_spacing_mhz * 1e6,
        "subcarriers": SUBCARRIERS,
        "selected_subcarriers": np.arange(0, SUBCARRIERS, 24),  # one for each RBL
    },
)
responses = dataset.compute_channels(parameters, times=0.005 * np.arange(config.n_blocks))

# DeepMIMO's matrices are a_RX·a_TXᵀ, so a BS beam is the conjugate of a steering vector.
channels = import_channels(
    responses,
    layout="deepmimo",
    scale="gain",
    n_subcarriers=SUBCARRIERS,
    bs_codebook=[deepmimo.steering_vec(PANEL, *to).ravel().conj() for to in directions],
    ue_codebook=[deepmimo.steering_vec((2, 1), azimuth).ravel() for azimuth in (-30, 30)],
    config=config,
)

# Alignment must find each path's beam, and the channel must be the path with both arrays' gains.
env = gym.make("mmwave_gym:MmWave-v0", channels=channels, split="test").unwrapped
env.reset()
env.step(env.action_space.sample())
block = env.mega_block()
np.testing.assert_array_equal(np.sort(beam)[block.beam_of], beam)
snr = config.snr_scale * 10 ** (power_db / 10) * 64 * 2
rbl_hz = config.rbl_spacing_mhz * 1e6 * np.arange(config.n_rbls)
turns = phase_deg / 360 + doppler_hz * 0.005 - delay_s * rbl_hz
own = block.channel[:, np.arange(config.n_ues), block.beam_of].T
np.testing.assert_allclose(own, np.sqrt(snr) * np.exp(2j * np.pi * turns), rtol=1e-3)
print("DeepMIMO's beams, scale and phases match the paths.")
print(evaluate(["round-robin", "heuristic", "greedy"], channels=channels))
