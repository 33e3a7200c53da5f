_target_: marl_zoo.Antithetic
delta: null
normalize: true
