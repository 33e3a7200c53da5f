import math

import numpy as np
import pytest
import torch

import marl_zoo as mz


def trainer_for(graph, oracle=mz.TwoPoint, value=mz.Local, directions=1):
    env = mz.Warehouse(graph)
    parts = {"oracle": oracle(0.1, normalize=False), "value": value(env)}
    return mz.Trainer(env, mz.RBF(env), directions=directions, **parts)


def test_it_is_the_sample_variance_of_each_agents_estimate():
    trainer = trainer_for(mz.chain(4))
    samples = torch.stack([trainer.gradient(epoch) for epoch in range(1, 21)])
    expected = trainer.policy.layout.sum(samples.var(0)).numpy()
    assert expected[0] > 0 == expected[3]
    np.testing.assert_allclose(mz.gradient_variance(trainer, 20), expected, rtol=1e-4)


def test_measuring_does_not_change_what_training_does_next():
    measured, plain = (trainer_for(mz.nine(), mz.Residual) for _ in range(2))
    assert torch.equal(measured.step(), plain.step())
    assert mz.gradient_variance(measured, 4).sum() > 0
    assert torch.equal(measured.step(), plain.step())


@pytest.mark.parametrize(
    ("oracle", "factor"), [(mz.OnePoint, 1000), (mz.TwoPoint, 25), (mz.Residual, 10)]
)
def test_local_values_are_far_less_noisy_on_the_second_example(oracle, factor):
    local, central = (
        mz.gradient_variance(trainer_for(mz.hundred(), oracle, value), 100).sum()
        for value in (mz.Local, mz.Global)
    )
    assert central > factor * local


CONSTANTS = {"parameters": 4, "lipschitz": 2, "gap": 3, "value_bound": 3, "value_std": 1}


def test_theorem_1_by_hand():
    delta, eta, epochs = mz.theorem_1(0.5, **CONSTANTS)
    assert delta == 0.125
    assert epochs == 64 * 83**2 * 32  # B = 3 + 16 * 10 / 2
    assert eta == pytest.approx(math.sqrt(0.125 / 64 / epochs))


def test_theorem_1_makes_the_bound_of_its_proof_equal_epsilon():
    delta, eta, epochs = mz.theorem_1(0.3, **CONSTANTS)
    assert (3 / epochs + 2 * eta**2 * 10 * 4**1.5 / (2 * delta**3)) / eta == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("epsilon", "change", "word"),
    [(0, {}, "epsilon"), (1, {"lipschitz": 0}, "lipschitz"), (1e-99, {}, "range of a float")],
)
def test_theorem_1_names_a_bad_argument(epsilon, change, word):
    with pytest.raises(mz.InputError, match=word):
        mz.theorem_1(epsilon, **CONSTANTS | change)
