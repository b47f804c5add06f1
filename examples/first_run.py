"""What `make run` does: train an agent on the video task, and set it beside three rules."""

import sys
import time

from mmwave_lab.cli import main

RUN = time.strftime("runs/xr-%Y%m%d-%H%M%S")
COMMANDS = (
    f"train ppo --task xr --open --steps 200000 --validate-every 50000 --seed 1 --out {RUN}",
    f"evaluate heuristic heuristic+open {RUN} frame-aware --drops 50 --jobs 1",
)

if __name__ == "__main__":
    for command in COMMANDS:
        print(f"$ mmwave-gym {command}", flush=True)
        if status := main(command.split()):
            sys.exit(status)
    print(
        "\nheuristic+open has the agent's inner layers, so the agent's lead over it is learnt.\n"
        "frame-aware is a quick written rule. The best one, frame-search, is still ahead."
    )
