_target_: marl_zoo.Residual
delta: 0.1
normalize: true
