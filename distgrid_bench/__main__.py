"""`python -m distgrid_bench` is the `distgrid` command."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python puts the working directory first, where a user's own training.py or policies/ would hide ours.
    if Path(sys.path[0]).resolve() == Path.cwd().resolve() != Path(__file__).resolve().parents[1]:
        del sys.path[0]

    from distgrid_bench.cli import main

    main()
