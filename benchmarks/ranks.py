"""The tables of docs/distributed.md: python benchmarks/ranks.py [AGENTS]

Starts itself under torchrun, on loopback, with one thread a rank. Linux only.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROUNDS, EPOCHS = 3, 12


def loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def worker(overrides: list[str]) -> None:
    from marl_zoo._commands.config import compose
    from marl_zoo.runs.build import build_graph, build_trainer
    from marl_zoo.runs.world import join

    config = compose(overrides)
    with join(config) as world:
        graph = world.part_of(world.from_main(lambda: build_graph(config)))
        trainer = build_trainer(config, graph)
        trainer.step()
        sent = getattr(graph, "sent", {})
        sent.update(dict.fromkeys(sent, 0))
        world.sum(np.zeros(1))
        seconds, wire = [], loopback_bytes()
        for _ in range(EPOCHS):
            started = time.perf_counter()
            trainer.step()
            seconds.append(time.perf_counter() - started)
        world.sum(np.zeros(1))
        result = {
            "seconds": np.median(seconds),
            "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
            "wire": (loopback_bytes() - wire) / EPOCHS,
            **{purpose: total / EPOCHS for purpose, total in sent.items()},
        }
        os.write(1, f"{json.dumps(result)}\n".encode())


def launch(ranks: int, *overrides: str) -> list[dict[str, float]]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    output = subprocess.check_output([*torchrun, *local, __file__, *overrides], env=environment)
    return [json.loads(line) for line in output.splitlines()]


def main(agents: int) -> None:
    ring = ["graph=alternating_ring", f"scale.agents={agents}"]
    pairs = [(launch(1, *ring), launch(2, *ring)) for _ in range(ROUNDS)]
    print("| ranks | ms an epoch, each round | peak GB of each rank |")
    for runs in zip(*pairs, strict=True):
        times = ", ".join(f"{1e3 * max(rank['seconds'] for rank in run):.0f}" for run in runs)
        peaks = ", ".join(f"{rank['peak'] / 1e9:.2f}" for rank in runs[0])
        print(f"| {len(runs[0])} | {times} | {peaks} |")
    ratios = [one[0]["seconds"] / max(rank["seconds"] for rank in two) for one, two in pairs]
    print(f"Speed-up: median {np.median(ratios):.2f} of {np.round(ratios, 2)}\n")
    print("| graph | ranks | value | boundary bytes | return bytes | bytes on loopback |")
    small = ["scale.agents=20000"]
    for graph, ranks in [(ring, 2), ([ring[0], *small], 4), (["graph=tree", *small], 2)]:
        for value in ("local", "global"):
            run = launch(ranks, *graph, f"value={value}")
            boundary, returns = (sum(rank[key] for rank in run) for key in ("boundary", "returns"))
            print(
                f"| {' '.join(graph)} | {ranks} | {value} | {boundary:,.0f} | {returns:,.0f} "
                f"| {run[0]['wire']:,.0f} |"
            )


if __name__ == "__main__":
    if "TORCHELASTIC_RUN_ID" in os.environ:
        worker(sys.argv[1:])
    else:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
