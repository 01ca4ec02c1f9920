"""`python -m glmmvb` is the `glmmvb` command."""

import sys

from glmmvb.cli import main

if __name__ == "__main__":
    sys.exit(main())
