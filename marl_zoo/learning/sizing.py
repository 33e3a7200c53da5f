"""Decisions made once, before training: the backend, and the sizes of batches."""

from contextlib import suppress

from torch.optim import LBFGS, Optimizer, SparseAdam

from marl_zoo.envs.base import Environment
from marl_zoo.errors import InputError, require_choice, require_number
from marl_zoo.kernels.lanes import LANES
from marl_zoo.learning.fused import FusedRollouts, PolicyKernelRollouts
from marl_zoo.learning.oracles import ActionOracle, Oracle, Stepwise
from marl_zoo.learning.rollouts import ActionRollouts, Rollouts
from marl_zoo.learning.values import Value
from marl_zoo.policies.base import Policy
from marl_zoo.ram import GB, budget, require_memory
from marl_zoo.tracing.nodes import UntraceableError

_USUAL_EPOCHS = 300
_FEWEST_EPOCHS = 60
_MANY_AGENTS = 300  # Above this, epochs times agents stay the same, down to the fewest epochs.
_FIXED_BYTES = 48  # For each parameter, row and edge: indices, gradient and optimiser state.


def choose_rollouts(env: Environment, policy: Policy, oracle: Oracle, backend: str) -> Rollouts:
    """As much on kernels as can be. The result's `obstacle` says what stood in the way."""
    explores = isinstance(oracle, Stepwise)
    plain = (ActionRollouts if isinstance(oracle, ActionOracle) else Rollouts)(
        env, policy, explores
    )
    if require_choice("backend", backend, ("auto", "torch", "fused")) == "torch":
        return plain
    if isinstance(oracle, ActionOracle):
        obstacle = "oracle=action needs autograd"
    else:
        try:
            return FusedRollouts(env, policy, explores)
        except UntraceableError as error:
            obstacle = str(error)
    if backend == "fused":
        raise InputError(f"backend=fused cannot run this: {obstacle}. Use backend=auto.")
    if not isinstance(oracle, ActionOracle | Stepwise):
        with suppress(UntraceableError):
            plain = PolicyKernelRollouts(env, policy)
    plain.obstacle = obstacle
    return plain


def directions_at_once(
    rollouts: Rollouts, oracle: Oracle, value: Value, directions: int, memory_gb: float | None
) -> int:
    """The most that fit in `memory_gb`, or in half of the machine. Refuses a job if none do."""
    env = rollouts.env
    granule = rollouts.granule
    agents = len(rollouts.team.agents)
    rows = env.observations.size + env.actions.size + env.graph.agents + env.graph.edges.shape[1]
    fixed = _FIXED_BYTES * (rollouts.layout.size + rows) + 8 * agents * directions
    valuing = agents * (8 + (2 * env.horizon if value.timed else 0))
    each = 4 * len(oracle.signs) * (rollouts.floats_per_rollout() + valuing)
    if isinstance(oracle, Stepwise):
        granule = LANES
        fixed += directions * rollouts.layout.size  # A float for every fourth rollout.
        each += _stepwise_bytes(env, rollouts.policy) * agents // env.graph.agents
    limit = None if memory_gb is None else require_number("memory_gb", memory_gb, above=True) * GB
    require_memory(
        f"Training {env.graph.agents:,} agents, even {granule} direction(s) at a time,",
        fixed + granule * each,
        "Use fewer agents or a smaller policy, raise memory_gb, or split it over hosts.",
        limit,
    )
    return max(1, int(((limit or budget()) - fixed) // (granule * each))) * granule


def stepwise_fits(env: Environment, policy: Policy, memory_gb: float | None) -> bool:
    """Whether its records leave half of the memory that is allowed for all else."""
    limit = (
        budget() if memory_gb is None else require_number("memory_gb", memory_gb, above=True) * GB
    )
    return 2 * LANES * _stepwise_bytes(env, policy) <= limit


def _stepwise_bytes(env: Environment, policy: Policy) -> int:
    """For one rollout: its tapes, their credit, and its estimate."""
    rows = policy.observations.size + 3 * env.actions.size + 6 * env.graph.agents
    return 4 * (env.horizon * rows + 4 * policy.layout.size)


def usual_epochs(env: Environment, oracle: Oracle) -> int:
    """With `Stepwise`, a larger network has more to learn from in each epoch, and needs fewer."""
    if not isinstance(oracle, Stepwise):
        return _USUAL_EPOCHS
    epochs = _USUAL_EPOCHS * _MANY_AGENTS // max(env.graph.agents, _MANY_AGENTS)
    return max(epochs, _FEWEST_EPOCHS)


def episodes_within(env: Environment, budget: int, most: int) -> int:
    """Many episodes on small graphs, whose returns are noisy; 16 on large ones, which average."""
    work = (env.graph.agents + env.graph.edges.shape[1]) * env.horizon
    return min(max(budget // work // 16, 1) * 16, most)


def require_matching(env: Environment, policy: Policy, value: Value, optimizer: Optimizer) -> None:
    if policy.actions is not env.actions or value.env is not env:
        raise InputError("The policy and the value must be built on the trainer's environment.")
    if [name for name, _ in policy.named_parameters()] != ["theta"]:
        raise InputError(
            "A Policy keeps all its parameters in `theta`. To use an ordinary nn.Module, "
            "wrap it in marl_zoo.ModulePolicy."
        )
    held = [p for group in optimizer.param_groups for p in group["params"]]
    if len(held) != 1 or held[0] is not policy.theta:
        raise InputError("The optimizer must be built on policy.parameters().")
    if isinstance(optimizer, LBFGS | SparseAdam):
        raise InputError(
            f"{type(optimizer).__name__} cannot follow a dense, noisy gradient estimate. "
            "Use Adam or SGD."
        )
