"""The tables of docs/distributed.md: python benchmarks/ranks.py [speed] [memory] [bytes]

Starts itself under torchrun, on loopback, with one thread a rank. Linux only.
"""

import json
import os
import resource
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import marl_zoo as mz
from marl_zoo._commands.config import compose
from marl_zoo.distributed.world import World, join
from marl_zoo.runs.build import build_graph, build_trainer

AGENTS, ROUNDS, EPOCHS = 200_000, 40, 4


def ring(agents: int) -> list[str]:
    return ["graph=alternating_ring", f"scale.agents={agents}"]


def trainer(world: World, overrides: list[str]) -> mz.Trainer:
    config = compose([*overrides, "oracle.delta=0.1"])
    result = build_trainer(config, world.from_main(lambda: build_graph(config)))
    world.adopt(result)
    result.step()
    return result


def take_turns(world: World) -> dict[str, list[float]]:
    """Seconds an epoch. Two unconnected halves show the most that two cores can give here."""
    runs = {
        "one rank": trainer(World(), ring(AGENTS)) if world.is_main else None,
        "two ranks": trainer(world, ring(AGENTS)),
        "two unconnected halves": trainer(World(), ring(AGENTS // 2)),
    }
    seconds = defaultdict(list)
    for _ in range(ROUNDS):
        for name, run in runs.items():
            world.sum(np.zeros(1))
            started = time.perf_counter()
            for _ in range(EPOCHS if run else 0):
                run.step()
            world.sum(np.zeros(1))
            seconds[name].append((time.perf_counter() - started) / EPOCHS)
    return seconds


def loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def resources(world: World, overrides: list[str]) -> dict[str, float]:
    run = trainer(world, overrides)
    sent = getattr(run.rollouts.team, "sent", {})
    sent.update(dict.fromkeys(sent, 0))
    world.sum(np.zeros(1))
    wire = loopback_bytes()
    for _ in range(10):
        run.step()
    world.sum(np.zeros(1))
    totals = sent | {"wire": loopback_bytes() - wire}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return {key: total / 10 for key, total in totals.items()} | {"peak": peak}


def launch(ranks: int, *overrides: str) -> list[dict]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    output = subprocess.check_output([*torchrun, *local, __file__, *overrides], env=environment)
    return [json.loads(line) for line in output.splitlines()]


def speed() -> None:
    seconds = launch(2)[0]
    print("| | ms an epoch | speed-up: median, and quartiles |")
    for name, times in seconds.items():
        low, middle, high = np.quantile(np.divide(seconds["one rank"], times), [0.25, 0.5, 0.75])
        print(f"| {name} | {1e3 * np.median(times):.0f} | {middle:.2f} ({low:.2f} to {high:.2f}) |")
    shares = np.divide(seconds["two unconnected halves"], seconds["two ranks"])
    print(f"The ranks reach {np.median(shares):.0%} of the halves' speed.")


def memory() -> None:
    for ranks in (1, 2):
        peaks = [f"{rank['peak'] / 1e9:.2f}" for rank in launch(ranks, *ring(AGENTS))]
        print(f"Peak GB of each of {ranks} rank(s): {', '.join(peaks)}")


def traffic() -> None:
    print("| graph | ranks | value | boundary bytes | return bytes | bytes on loopback |")
    tree = ["graph=tree", "scale.agents=20000"]
    for graph, ranks in [(ring(AGENTS), 2), (ring(20_000), 4), (tree, 2)]:
        for value in ("local", "global"):
            run = launch(ranks, *graph, f"value={value}")
            amounts = [sum(rank[key] for rank in run) for key in ("boundary", "returns")]
            cells = " | ".join(f"{amount:,.0f}" for amount in [*amounts, run[0]["wire"]])
            print(f"| {' '.join(graph)} | {ranks} | {value} | {cells} |")


if __name__ == "__main__":
    if "TORCHELASTIC_RUN_ID" in os.environ:
        with join(None) as ranks:
            result = resources(ranks, sys.argv[1:]) if sys.argv[1:] else take_turns(ranks)
            os.write(1, f"{json.dumps(result)}\n".encode())
    else:
        tables = {"speed": speed, "memory": memory, "bytes": traffic}
        for table in sys.argv[1:] or tables:
            tables[table]()
