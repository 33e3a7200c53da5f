import networkx as nx
import pytest
import torch
from problems import Aim

import marl_zoo as mz


def test_both_ways_has_no_repeats():
    graph = mz.Graph(nx.DiGraph([(0, 1), (1, 0), (1, 2)]))
    assert sorted(graph.both_ways.T.tolist()) == [[0, 1], [1, 0], [1, 2], [2, 1]]


def test_play_gives_the_episodes_that_compare_scores():
    env = Aim(mz.ring(4), hops=2)
    policy = mz.Linear(env)
    steps = mz.play(env, policy, episodes=5, seed=3)
    assert [step.t for step in steps] == [0, 1, 2]
    total = sum(step.reward.sum().item() for step in steps) / 5
    assert total == pytest.approx(mz.compare(env, policy, 5, 3).scores["policy"].mean) and total < 0
    assert not any(step.reward.any() for step in mz.play(env, lambda state: state[0]))


def test_a_delay_holds_each_edge_back_for_its_own_steps():
    delay = mz.Delay([0, 1, 3])
    pipeline, arrived = delay.empty(1), []
    for t in range(1, 6):
        pipeline, out = delay(pipeline, torch.full((3, 1), float(t)))
        arrived.append(out[:, 0].tolist())
    assert arrived == [[1, 0, 0], [2, 1, 0], [3, 2, 0], [4, 3, 1], [5, 4, 2]]
    assert delay.pending(pipeline)[:, 0].tolist() == [0, 5, 3 + 4 + 5]
    for steps in ([-1], [0.5], 2):
        with pytest.raises(mz.InputError, match="one whole number"):
            mz.Delay(steps)


@pytest.mark.parametrize(("owner", "side"), [("sender", 0), ("receiver", 1)])
def test_edge_slots_belong_to_one_end_and_are_about_the_other(owner, side):
    graph = mz.Graph(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]))
    slots = mz.EdgeSlots(graph, owner, each=2)
    for rows, end in ((slots.owner, side), (torch.tensor(slots.about), 1 - side)):
        assert slots.to_edges(rows[:, None])[..., 0].T.tolist() == [graph.edges[end].tolist()] * 2
    x = torch.arange(8.0)[:, None]
    assert torch.equal(slots.from_edges(slots.to_edges(x)), x)
