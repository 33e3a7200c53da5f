"""The agents around each one, listed by distance, within a budget that hubs cannot break."""

import numpy as np
import scipy.sparse as sp

from marl_zoo.graphs.sparse import relation

RADII = (1, 2, 3, 4, 6, 8, 12, 16)
_PAIRS_EACH = 100
_PAIRS_IN_ALL = 50_000_000
_PATHS = 1000  # An agent with more ways to take its next hop lists nobody further out.
_SAMPLE = 256


def shells(edges: np.ndarray, agents: int, sources: np.ndarray) -> list[sp.csr_array]:
    """Boolean [source, agent]: those beyond the radius before and within each of `RADII` in turn.

    The first is always there. How many follow depends on the graph alone, and not on the sources.
    """
    hop = relation(agents, edges[:, edges[0] != edges[1]])
    sample = np.random.default_rng(0).permutation(agents)[:_SAMPLE]
    budget = min(_PAIRS_EACH, _PAIRS_IN_ALL / agents) * len(sample)
    sizes = np.array([shell.nnz for shell in _grow(hop, sample, len(RADII), budget)])
    return _grow(
        hop, sources, max(1, int(((sizes.cumsum() <= budget) & (sizes > 0)).sum())), np.inf
    )


def _grow(hop: sp.csr_array, sources: np.ndarray, count: int, budget: float) -> list[sp.csr_array]:
    near = front = sp.eye_array(hop.shape[0], dtype=bool, format="csr")[sources]
    degree = np.diff(hop.indptr).astype(np.int64)
    found = []
    for before, radius in zip((0, *RADII), RADII[:count], strict=False):
        inner = near
        for distance in range(before, radius):
            goes_on = (front @ degree <= _PATHS) | (distance == 0)
            front = (sp.diags_array(goes_on, dtype=bool).tocsr() @ front @ hop) > near
            near = near + front
        found.append((near > inner).sorted_indices())
        if near.nnz - len(sources) > budget:
            break
    return found
