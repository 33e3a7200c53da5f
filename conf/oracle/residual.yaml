_target_: marl_zoo.Residual
delta: null
normalize: true
