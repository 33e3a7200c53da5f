"""`python -m marl_zoo.report DIR... --out DIR`"""

import argparse
import sys
from pathlib import Path

from marl_zoo._commands.exits import command


@command
def main() -> None:
    parser = argparse.ArgumentParser(
        "marl-zoo report",
        description="Write figures, results.csv and one self-contained index.html from runs.",
    )
    parser.add_argument(
        "folders", metavar="DIR", type=Path, nargs="+", help="runs, or folders that hold runs"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="where to write")
    parser.add_argument(
        "--target",
        metavar="RETURN",
        type=float,
        help="count rollouts to this global return (default: 90%% of the way up the best curve, "
        "and at least the best simple rule)",
    )
    typed = sys.argv[1:]
    if "--target" in typed[:-1]:  # argparse would take a return such as -4e6 for an option.
        at = typed.index("--target")
        typed[at : at + 2] = [f"--target={typed[at + 1]}"]
    arguments = parser.parse_args(typed)

    from marl_zoo.analysis.reporting import write_report

    print(write_report(arguments.folders, arguments.out, arguments.target))
    print(f"Report: {arguments.out / 'index.html'}")


if __name__ == "__main__":
    main()
