_target_: marl_zoo.alternating_ring
agents: ${scale.agents}
