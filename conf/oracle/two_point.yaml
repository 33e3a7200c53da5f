_target_: marl_zoo.TwoPoint
delta: null
normalize: true
