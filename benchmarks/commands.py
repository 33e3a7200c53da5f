"""Whole commands, as a user waits for them: python benchmarks/commands.py [TABLE ...]

Commands that are compared take turns. `large` and `million` need the git history.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from printing import row

ROOT = Path(__file__).parents[1]
FIRST_RELEASE, SECOND_RELEASE = "44292df", "d55e1b7"
SHOP = {
    "edges.csv": "source,target,lead_time\ndc,shop,2\n",
    "nodes.csv": "node,holding_cost,shortage_cost,unmet,demand,distribution\n"
    "dc,,,,,\nshop,0.2,4,lost,10,poisson\n",
}


class Usage(NamedTuple):
    seconds: float
    peak_gb: float


def run(arguments: str, folder: Path, source: Path = ROOT) -> Usage:
    """`python ARGUMENTS` in the folder, with the package that lies in `source`."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (source, ROOT / "examples")))
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    started = time.perf_counter()
    command = [sys.executable, *arguments.split()]
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"python {arguments} failed.")
    return Usage(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9)


def start(folder: Path) -> None:
    """Small commands, with their kernels in the cache. Medians of five turns."""
    for name, text in SHOP.items():
        (folder / name).write_text(text)
    train = "-m marl_zoo.train"
    files = "graph.path=edges.csv graph.nodes_path=nodes.csv"
    run(f"{train} env=inventory {files} hydra.run.dir=shop", folder)
    commands = {
        "import torch": "-c __import__('torch')",
        "the main job": f"{train} oracle=two_point graph=nine hydra.run.dir=main{{}}",
        "`Rooms` on `nine`": f"{train} env._target_=own_environment.Rooms hydra.run.dir=own{{}}",
        "`evaluate`, one shop": "-m marl_zoo.evaluate shop --horizon 500 --episodes 128",
        "`inventory`, one shop": f"{train} env=inventory {files} hydra.run.dir=shop{{}}",
    }
    turns = [[run(it.format(k), folder).seconds for it in commands.values()] for k in range(6)]
    seconds = np.array(turns[1:])
    row("", "seconds", "over importing torch")
    for name, column in zip(commands, seconds.T, strict=True):
        row(name, f"{np.median(column):.2f}", f"{np.median(column / seconds[:, 0]):.2f}")


def large(folder: Path) -> None:
    """100,000 agents and 100 epochs, beside the first release. Medians of three turns."""
    _beside(FIRST_RELEASE, "scale.agents=100000 scale.epochs=100", folder, turns=3)


def million(folder: Path) -> None:
    """A million agents and 100 epochs, beside the second release."""
    _beside(SECOND_RELEASE, "scale=large", folder, turns=1)


def _beside(commit: str, size: str, folder: Path, turns: int) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "marl_zoo", "conf"], cwd=ROOT)
    (old := folder / commit).mkdir()
    subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
    sources = {"today": ROOT, commit: old}
    train = "-m marl_zoo.train graph=alternating_ring"
    for name, source in sources.items():  # Fills the caches.
        run(f"{train} scale.agents=20000 scale.epochs=2 hydra.run.dir={name}-warm", folder, source)
    usages = [
        [
            run(f"{train} {size} hydra.run.dir={name}-{k}", folder, it)
            for name, it in sources.items()
        ]
        for k in range(turns)
    ]
    seconds, peaks = np.moveaxis(usages, 2, 0)
    row("", "seconds", "of that, training", "over the release", "peak GB", "gap closed")
    for column, name in enumerate(sources):
        summary = json.loads((folder / f"{name}-0/summary.json").read_text())
        policy, keep, even = (it["mean"] for it in summary["comparison"]["scores"].values())
        row(
            name,
            f"{np.median(seconds[:, column]):.1f}",
            f"{summary['train_seconds']:.1f}",
            f"{np.median(seconds[:, column] / seconds[:, 1]):.2f}",
            f"{peaks[:, column].max():.2f}",
            f"{(policy - even) / (keep - even):.1%}",
        )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (start, large, million)}
    for name in sys.argv[1:] or tables:
        print(f"\n{tables[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            tables[name](Path(scratch))
