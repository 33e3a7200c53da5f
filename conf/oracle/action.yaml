_target_: marl_zoo.ActionOracle
delta: 0.1
normalize: true
