_target_: marl_zoo.TwoPoint
delta: 0.1
normalize: true
