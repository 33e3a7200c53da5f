_target_: marl_zoo.Linear
shared: false
