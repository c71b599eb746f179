import sys

from fraclap_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
