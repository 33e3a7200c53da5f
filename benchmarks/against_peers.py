"""The tables of docs/peers.md. It needs the `peers` extra.

    python benchmarks/against_peers.py run [--only PART] [--redo ours|all]
    python benchmarks/against_peers.py search [--only PART]

Finished runs are kept, so a command that was stopped goes on where it was. `search` prints the
peers' best settings, which stand in rivals/grids.py and rivals/shipping.py. PPO's runs are dear, so
they come with the source, in rivals/grids.json and rivals/simulators.json.
"""

import argparse
from pathlib import Path

import torch
from rivals import grids, shipping, simulators
from rivals.common import ROOT, Results

PARTS = {"grids": grids, "supply": shipping, "simulators": simulators}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=("run", "search"))
    parser.add_argument("--only", choices=PARTS, help="one part; by default all")
    parser.add_argument("--redo", choices=("ours", "all"), help="forget these runs first")
    parser.add_argument("--out", type=Path, default=ROOT / "outputs/peers", help="for the runs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    # The first optimiser of a process imports much of torch, which no method should pay for.
    torch.optim.Adam([torch.zeros(1)]).step()
    for name in [options.only] if options.only else PARTS:
        path = options.out / f"{name}-{options.command}.json"
        if name == "simulators" or (name, options.command) == ("grids", "run"):
            path = Path(__file__).with_name("rivals") / f"{name}.json"
        results = Results(path)
        if options.redo:
            results.forget("marl_zoo" if options.redo == "ours" else "")
        if options.command == "search":
            PARTS[name].search(results)
        else:
            print(PARTS[name].table(results), end="\n\n", flush=True)
