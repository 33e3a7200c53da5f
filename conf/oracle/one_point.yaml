_target_: marl_zoo.OnePoint
delta: 0.1
normalize: true
