_target_: marl_zoo.RBF
centres: 5
damp_hubs: true
shared: false
