"""What to tell a user whose run went badly."""

from marl_zoo.learning.keeper import apart
from marl_zoo.learning.learner import Learner
from marl_zoo.learning.oracles import Stepwise
from marl_zoo.learning.tuner import USUAL_PACE

_SLIGHT = 0.005  # A loss below this share of the return needs no advice.
_COLLAPSED = 0.03  # Of the usual pace.


def on_going_back(learner: Learner, epoch: int, last: float, best: float) -> str:
    oracle = learner.estimator.oracle
    if best - last < _SLIGHT * abs(best):
        fix = ""
    elif learner.directions == 1 and oracle.normalize:
        fix = "Normalising one direction leaves only its sign: use more, or normalize=false."
    elif len(oracle.signs) == 1 and not isinstance(oracle, Stepwise):
        fix = "Try the antithetic oracle, which is far less noisy."
    elif learner.tuner:
        fix = "Try more directions."
    else:
        fix = "Try a lower learning rate, or give neither it nor delta, so that both are found."
    worse, better = apart(last, best)
    return (
        f"The last policy ({worse}) is clearly worse than that of epoch {epoch:,} ({better}), "
        f"which is kept in its place. {fix}"
    ).rstrip()


def on_collapse(learner: Learner, idle: int, epochs: int) -> str | None:
    """`idle` is the number of epochs in which exploring changed no reward."""
    if idle > epochs / 2:
        return (
            f"Exploration has collapsed: in {idle:,} of {epochs:,} epochs it changed no reward. "
            "The actions may be stuck at a limit, or the rewards too sparse. Try declaring the "
            "actions' range, a larger oracle.delta, or a reward for partial progress."
        )
    if learner.tuner and learner.tuner.tuning.limit < _COLLAPSED * USUAL_PACE:
        return (
            "The step has collapsed, because longer ones kept diverging. The system "
            "may be unstable. Try a stable `starting_action`, a shorter horizon or more directions."
        )
    return None


def on_no_gain(learner: Learner, before: float, after: float) -> str:
    policy = learner.rollouts.policy
    tips = ["more rollouts"]
    if not learner.tuner:
        tips.append("giving neither delta nor a learning rate")
    elif not isinstance(learner.estimator.oracle, Stepwise) and policy.has_gradient():
        tips.append("oracle=stepwise")
    if not policy.curved_parameters().any():
        tips.append("policy=linear_rbf")
    if policy.memory is None:
        tips.append("policy.memory=true, if agents cannot see all that matters")
    return (
        f"Training has learned nothing that is clear: the return was {before:.6g} and is "
        f"{after:.6g} on the same episodes. Unless the start was already good, test the "
        f"environment with `marl-zoo check`, and try {'; or '.join(tips)}."
    )
