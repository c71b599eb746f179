"""The entry point of `python -m fraclap_mpi`, which is the same as the command `fraclap`."""

import sys

from fraclap_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
