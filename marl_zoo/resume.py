"""`python -m marl_zoo.resume RUN`"""

import argparse
from pathlib import Path

from marl_zoo._commands.exits import command


@command
def main() -> None:
    parser = argparse.ArgumentParser(
        "marl-zoo resume", description="Continue a run from its checkpoint."
    )
    parser.add_argument("run", type=Path, help="the run folder")
    arguments = parser.parse_args()

    from marl_zoo.runs.training import train_run

    train_run(None, arguments.run)


if __name__ == "__main__":
    main()
