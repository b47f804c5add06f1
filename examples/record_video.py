"""Record a baseline on a task as a video, and its last part as a small GIF."""

import argparse
from pathlib import Path

import gymnasium as gym
from PIL import Image

import baselines

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--task", default="paper")
parser.add_argument("--baseline", default="heuristic")
parser.add_argument("--seed", type=int, default=3)
parser.add_argument("--out", type=Path, default=Path("videos"), help="a new folder")
options = parser.parse_args()
if (folder := options.out).exists():
    parser.error(f"{folder} exists. Choose another with --out.")

env = gym.make("mmwave_gym:MmWave-v0", task=options.task, render_mode="rgb_array")
env = gym.wrappers.RecordVideo(env, str(folder), name_prefix="cell", video_length=32)
baseline = baselines.make(options.baseline, env.unwrapped.config)
env.reset(seed=options.seed)
frames = []
for step in range(32):
    env.step([baseline.schedule(block) for block in env.unwrapped.mega_blocks()])
    if step >= 20:
        frames.append(Image.fromarray(env.unwrapped.render()))
env.close()

frames[0].save(folder / "cell.gif", save_all=True, append_images=frames[1:], duration=800, loop=0)
for name in ("cell-episode-0.mp4", "cell.gif"):
    print(f"{folder / name}: {(folder / name).stat().st_size:,} bytes")
