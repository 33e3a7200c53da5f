_target_: marl_zoo.ActionOracle
delta: null
normalize: true
