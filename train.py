"""The same as `mmwave-gym train`. Try --help."""

import sys

from mmwave_lab.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
