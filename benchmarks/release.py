"""Generated kernels against the first release's hand-written ones: python benchmarks/release.py

Both versions run in a process of their own, and take turns. It needs the git history.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RELEASE, ROUNDS = "44292df", 15
ROOT = Path(__file__).parents[1]
CASES = {  # An environment, a graph, and the directions of an epoch.
    "warehouse, alternating ring of 10,000": ("Warehouse", "alternating_ring", 10_000, 16),
    "warehouse, alternating ring of 100,000": ("Warehouse", "alternating_ring", 100_000, 16),
    "warehouse, scale-free 10,000": ("Warehouse", "scale_free", 10_000, 16),
    "warehouse, alternating ring of 100": ("Warehouse", "alternating_ring", 100, 16),
    "supply, 10,000 sites": ("Supply", "tiers", 10_000, 16),
    "supply, 200 sites": ("Supply", "tiers", 200, 64),
}


def serve(case: str) -> None:
    """For each line that it is sent, prints the seconds of an epoch."""
    from networks import tiers

    import marl_zoo as mz

    kind, family, size, directions = CASES[case]
    sizes = size // 100, size * 9 // 100, size * 9 // 10
    env = getattr(mz, kind)(
        tiers(0, sizes, lead=3) if family == "tiers" else getattr(mz, family)(size)
    )
    policy = mz.RBF(env) if kind == "Warehouse" else mz.Edge(env)
    parts = {"oracle": mz.Antithetic(0.1), "value": mz.Downstream(env)}
    trainer = mz.Trainer(env, policy, epochs=10**6, directions=directions, backend="fused", **parts)
    for _ in sys.stdin:
        seconds = []
        for _ in range(int(np.clip(50_000 // size, 3, 50))):
            started = time.perf_counter()
            trainer.step()
            seconds.append(time.perf_counter() - started)
        time.sleep(0.05)  # Lets idle threads stop spinning before the other version's turn.
        print(np.median(seconds), flush=True)


def compare(case: str, homes: list[str]) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, case], env=os.environ | {"PYTHONPATH": home}, **pipes
        )
        for home in homes
    ]

    def turn(worker: subprocess.Popen) -> float:
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    old, new = np.array([[turn(worker) for worker in workers] for _ in range(ROUNDS + 1)])[1:].T
    for worker in workers:
        worker.communicate()
    cells = f"{1e3 * np.median(old):.3g} | {1e3 * np.median(new):.3g} | {np.median(new / old):.2f}"
    print(f"| {case} | {cells} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        serve(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "marl_zoo"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            print("| | ms, hand-written | ms, generated | ratio |")
            for case in CASES:
                compare(case, [folder, str(ROOT)])
