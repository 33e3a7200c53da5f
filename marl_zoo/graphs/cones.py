"""Sets that grow outward from each agent: light cones and neighbourhoods.

Both come as a matrix [source, agent] that holds 1 + the step at which the agent joins the set.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from marl_zoo.graphs.influence import Influence
from marl_zoo.graphs.sparse import relation
from marl_zoo.ram import require_memory

_BYTES_PER_PAIR = 48  # At the peak, while the sets are built.
_SAMPLE = 64


def light_cones(influence: Influence, agents: int, sources: np.ndarray, steps: int) -> sp.csr_array:
    """When each source's policy can first move each agent's reward."""

    def build(rows: np.ndarray) -> sp.csr_array:
        first = sp.csr_array((len(rows), agents), dtype=np.int32)
        observed = -1
        for t, (observations, rewards) in zip(
            range(steps), influence.cones(agents, rows), strict=False
        ):
            first = first + (rewards > first.astype(bool)).astype(np.int32) * np.int32(t + 1)
            if observations.nnz == observed:
                break
            observed = observations.nnz
        return first

    return _if_it_fits(build, sources, "value=light_cone", "Use value=local or value=truncated.")


def neighbourhoods(edges: np.ndarray, agents: int, sources: np.ndarray, hops: int) -> sp.csr_array:
    """The agents within `hops` edges of each source, all counted from step 0."""
    hop = relation(agents, edges, reflexive=True)

    def build(rows: np.ndarray) -> sp.csr_array:
        near = sp.eye_array(agents, dtype=bool, format="csr")[rows]
        for _ in range(hops):
            before = near.nnz
            near = near @ hop
            if near.nnz == before:
                break
        return near.astype(np.int32)

    return _if_it_fits(build, sources, "value=truncated", "Use fewer hops, or value=local.")


def _if_it_fits(
    build: Callable[[np.ndarray], sp.csr_array], sources: np.ndarray, name: str, fix: str
) -> sp.csr_array:
    """Around hubs these sets hold most of the graph, so a sample goes first."""
    if len(sources) > _SAMPLE:
        sample = np.random.default_rng(0).choice(sources, _SAMPLE, replace=False)
        pairs = build(sample).nnz / _SAMPLE * len(sources)
        require_memory(f"{name}, with about {pairs:,.0f} pairs,", pairs * _BYTES_PER_PAIR, fix)
    return build(sources).sorted_indices()
