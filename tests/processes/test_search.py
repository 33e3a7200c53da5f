import json
from pathlib import Path

import yaml

SEARCH = [
    *("train", "-m", "hydra/sweeper=optuna", "hydra.sweep.dir=search"),
    *("backend=torch", "scale.epochs=2", "evaluation.episodes=2", "evaluation.fresh_episodes=2"),
]
GRID = [*SEARCH, "hydra/sweeper/sampler=grid"]


def returns():
    paths = Path("search").glob("*/summary.json")
    return [json.loads(path.read_text())["final_return"] for path in paths]


def best():
    return yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_value"]


def test_a_search_maximises_and_the_same_command_finds_its_trials_again(cli):
    command = [*SEARCH, "hydra.sweeper.n_trials=2", "optimizer.lr=tag(log,interval(0.01,0.3))"]
    assert "Best final return" in cli(*command).out
    assert min(returns()) < best() == max(returns())
    assert cli(*command, "hydra.sweeper.direction=minimize").out.count("already finished") == 2
    assert best() == min(returns())


def test_a_failed_trial_is_listed_and_does_not_stop_the_search(cli):
    result = cli(*GRID, "hydra.sweeper.n_jobs=1", "oracle.delta=-1,0.2")
    assert (result.code, "1 of the sweep's jobs failed" in result.out) == (0, True)
    assert [best()] == returns()


def test_a_search_with_no_result_fails(cli):
    result = cli(*GRID, "oracle.delta=-1,-2")
    assert (result.code, "2 of the sweep's jobs failed" in result.err) == (1, True)
