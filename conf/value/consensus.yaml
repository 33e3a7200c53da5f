_target_: marl_zoo.Consensus
rounds: 10
