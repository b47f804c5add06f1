"""The same as `mmwave-gym evaluate`. Try --help."""

import sys

from mmwave_lab.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
