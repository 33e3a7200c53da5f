_target_: marl_zoo.OnePoint
delta: null
normalize: true
