import pytest
import torch
from support import noise_for

import marl_zoo as mz
from marl_zoo.learning.rollouts import rollout


def step(queues, choices, success=1.0):
    """Four users around one point, with no arrivals. Choice 0 idles and 1 sends."""
    env = mz.Wireless(mz.grid(4), arrival=0)
    env._success[0] = success
    logits = 1e3 * torch.eye(2)[choices].reshape(8, 1).expand(-1, 2000)
    state = torch.tensor(queues).float()[..., None].expand(-1, -1, 2000)
    after, reward = env.step(state, logits, 0, noise_for(env, 2000))
    return after.mean(-1).tolist(), reward.mean(-1).tolist()


def test_a_sole_sender_earns_one_for_its_oldest_packet_and_the_rest_age():
    after, reward = step([[1, 1], [0, 1], [1, 0], [0, 0]], [1, 0, 0, 0])
    assert reward == [1, 0, 0, 0]
    assert after == [[1, 0], [1, 0], [0, 0], [0, 0]]
    assert step([[0, 1]] * 4, [1, 0, 0, 0])[0][0] == [0, 0]


def test_diagonal_neighbours_collide_but_an_empty_queue_is_silent():
    assert step([[0, 1]] * 4, [1, 0, 0, 1]) == ([[1, 0]] * 4, [0] * 4)
    assert step([[0, 1], [0, 0], [0, 0], [0, 0]], [1, 1, 1, 1])[1] == [1, 0, 0, 0]


def test_success_and_arrival_have_their_probabilities():
    assert step([[1, 1]] * 4, [0, 1, 0, 0], 0.3)[1][1] == pytest.approx(0.3, abs=0.03)
    env = mz.Wireless(mz.grid(4))
    noise = noise_for(env, 2000)
    after, _ = env.step(torch.zeros(4, 2, 2000), torch.zeros(8, 2000), 0, noise)
    assert after.mean((0, 2)).tolist() == pytest.approx([0, 0.5], abs=0.02)


def test_users_choose_among_their_inner_corners_and_declare_their_rivals():
    env = mz.Wireless(mz.grid(9))
    assert env.actions.sizes.tolist() == [2, 3, 2, 3, 5, 3, 2, 3, 2]
    sender, receiver = env.influence().reward_action
    assert sorted(receiver[sender == 0]) == [1, 3, 4]
    assert "ok    locality" in mz.check_environment(
        mz.Wireless(mz.grid(7), horizon=3, observe="upstream")
    )


def test_aloha_is_at_its_best_sending_probability():
    env = mz.Wireless(mz.grid(4), arrival=1, horizon=8)
    assert env._best_sending == 0.25  # Four full queues at one point: p (1 - p)^3 peaks here.
    earned = rollout(env, env.baselines()["ALOHA"], noise_for(env, 4000)).sum(1).mean()
    assert earned == pytest.approx(8 * 0.75**3 * env._success[0].item(), rel=0.05)


def test_it_takes_a_six_by_six_grid_and_refuses_other_graphs(cli):
    assert "Wireless: 36 agents" in cli("check", "env=wireless", "env.horizon=2").out
    for graph in ("graph=ring", "scale.agents=2"):
        assert "Use graph=grid" in cli("train", "env=wireless", graph).err
