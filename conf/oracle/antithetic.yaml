_target_: marl_zoo.Antithetic
delta: 0.1
normalize: true
