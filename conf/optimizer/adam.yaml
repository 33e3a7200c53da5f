_target_: torch.optim.Adam
lr: null
# Momentum carries a softmax past its optimum into saturation, where no perturbation is felt.
betas: [0.0, 0.999]
weight_decay: 0.0
