_target_: marl_zoo.Warehouse
horizon: 8
gamma: 1.0
observe: upstream
noise_std: 0.01
stock_jitter: 0.01
demand: example
fixed_start: false
