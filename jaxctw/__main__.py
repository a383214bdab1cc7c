"""`python -m jaxctw` is the `jaxctw` command."""

import sys

from jaxctw.cli import run

if __name__ == "__main__":
    sys.exit(run())
