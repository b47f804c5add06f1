"""Record the heuristic's choices as a video, and its middle part as a small GIF."""

import argparse
from pathlib import Path

import gymnasium as gym
from PIL import Image

from mmwave_gym import split_observation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("videos"), help="a new folder")
folder = parser.parse_args().out
if folder.exists():
    parser.error(f"{folder} exists. Choose another with --out.")

env = gym.make("mmwave_gym:MmWave-v0", render_mode="rgb_array", n_ues=12)
env = gym.wrappers.RecordVideo(env, str(folder), name_prefix="cell", video_length=40)
observation, _ = env.reset(seed=1)
frames = []
for step in range(40):
    observation = env.step(split_observation(observation).relative_coefficient)[0]
    if step >= 20:
        frames.append(Image.fromarray(env.unwrapped.render()))
env.close()

frames[0].save(folder / "cell.gif", save_all=True, append_images=frames[1:], duration=800, loop=0)
for name in ("cell-episode-0.mp4", "cell.gif"):
    print(f"{folder / name}: {(folder / name).stat().st_size:,} bytes")
