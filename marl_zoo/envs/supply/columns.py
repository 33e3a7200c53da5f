"""The columns that `supply` reads from a network."""

import math

from marl_zoo.graphs.columns import Column, Columns

COLUMNS = Columns(
    nodes={
        "stock": Column(0),
        "supply": Column(0, least=0),
        "demand": Column(0, least=0),
        "demand_std": Column(0, least=0),
        "holding_cost": Column(0.1, least=0),
        "shortage_cost": Column(1, least=0),
    },
    edges={
        "lead_time": Column(1, least=1, whole=True),
        "capacity": Column(math.inf, least=0, unlimited=True),
        "cost": Column(0, least=0),
    },
)
