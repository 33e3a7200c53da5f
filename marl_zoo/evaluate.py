"""`python -m marl_zoo.evaluate RUN`"""

import argparse
import json
import sys
from pathlib import Path

from marl_zoo._commands.exits import command


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "marl-zoo evaluate", description="Score a run on fresh episodes, beside the baselines."
    )
    add = parser.add_argument
    add("run", type=Path, help="the run folder")
    add("--episodes", type=int, metavar="N", help="by default as many as in training's summary")
    add("--seed", type=int, metavar="N", help="picks the episodes; by default the run's seed")
    add("--horizon", type=int, metavar="N", help="steps in an episode")
    add("--demand-scale", type=float, metavar="X", help="supply: multiply all demand by this")
    add("--nodes", type=Path, metavar="FILE", help="supply: a node table with changed numbers")
    add("--trace", type=Path, metavar="FILE", help="write each step of one episode as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw stock over time (.png, .svg, .pdf)")
    add("--json", action="store_true", help="print one JSON object instead of a table")
    return parser.parse_args()


@command
def main() -> None:
    given = _arguments()

    from marl_zoo.analysis import trace
    from marl_zoo.envs.networks import vocabulary_of
    from marl_zoo.graphs.readers import read_sites
    from marl_zoo.runs.comparison import compare
    from marl_zoo.runs.loading import load_run
    from marl_zoo.runs.record import fresh_episodes
    from marl_zoo.runs.scenario import scenario

    run, sites = load_run(given.run), None
    trace.require_outputs(run.env, given.run, given.trace, given.plot)
    if run.summary is None:
        print(f"note: the run is unfinished; this is epoch {run.epoch}.", file=sys.stderr)
    if given.nodes:
        encoding, decimal = (run.config["graph"].get(key) for key in ("encoding", "decimal"))
        known = set(run.env.graph.names)
        sites = read_sites(given.nodes, known, encoding, decimal, vocabulary_of(run.env))
        print("\n".join(sites.graph["notes"][1:]), file=sys.stderr)
    env = scenario(run, horizon=given.horizon, demand_scale=given.demand_scale, nodes=sites)
    episodes = fresh_episodes(env, run.config) if given.episodes is None else given.episodes
    seed = run.config["seed"] if given.seed is None else given.seed
    result = compare(env, run.policy, episodes, seed)
    print(json.dumps(result.as_dict(), indent=2) if given.json else result)
    if given.trace:
        trace.write_trace(env, run.policy, seed, given.trace)
    if given.plot:
        trace.plot_stock(env, run.policy, seed, result, given.plot)
    for path in filter(None, (given.trace, given.plot)):
        print(f"Wrote {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
