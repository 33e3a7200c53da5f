"""`marl-zoo <command>`: the same as `python -m marl_zoo.<command>`."""

import importlib
import sys
from importlib.metadata import version

from marl_zoo.errors import suggest

COMMANDS = {
    "train": "train a policy; -m sweeps",
    "resume": "continue a run from its checkpoint",
    "evaluate": "score a run on fresh episodes, beside the baselines",
    "orders": "today's order list, or the min-max levels, of an inventory run",
    "report": "figures, a table and one page from any set of runs",
    "describe": "a graph's clusters, learning graph and messages",
    "check": "test an environment against what it declares",
}


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if command in ("-h", "--help"):
        print("usage: marl-zoo <command> [--help] ...\n")
        print("\n".join(f"  {name:10}{job}" for name, job in COMMANDS.items()))
    elif command == "--version":
        print(version("marl_zoo"))
    elif command in COMMANDS:
        sys.path.insert(0, "")  # As `python -m` does, so that users' own modules are found.
        sys.argv = [f"marl-zoo {command}", *sys.argv[2:]]
        importlib.import_module(f"marl_zoo.{command}").main()
    else:
        hint = suggest(command, COMMANDS)
        sys.exit(f"error: no command {command!r}.{hint} The commands: {', '.join(COMMANDS)}.")


if __name__ == "__main__":
    main()
