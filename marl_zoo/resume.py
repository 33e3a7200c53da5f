"""`python -m marl_zoo.resume RUN`"""

import argparse
from pathlib import Path

from marl_zoo._commands.exits import command


@command
def main() -> None:
    parser = argparse.ArgumentParser(
        "marl-zoo resume", description="Continue a run from its checkpoint."
    )
    add = parser.add_argument
    add("run", type=Path, help="the run folder")
    add("settings", nargs="*", metavar="KEY=VALUE", help="how to carry it out, such as memory_gb=4")
    add("--epochs", type=int, metavar="N", help="lengthen the run to this many epochs")
    given = parser.parse_intermixed_args()

    from marl_zoo._commands.config import free_settings
    from marl_zoo.runs.training import train_run

    train_run(None, given.run, free_settings(given.settings), given.epochs)


if __name__ == "__main__":
    main()
