# @package _global_
# The best model for the paper's channels. It also trains with fewer settings, where the failures
# that are rare at K_I=10 occur often enough to be learned from.
model: {layers: 5, rule: fixed-point, learnable: [damping, noise, adaptive], readout: rank-one}
data: {irs_shape: 36}   # on the 18-point grid a larger surface only costs time
fit: {steps: 2000, batch_size: 32, learning_rate: 0.02, tail: 0.2, K_I: [7, 8, 10], held_out: 384, validate_every: 250}
