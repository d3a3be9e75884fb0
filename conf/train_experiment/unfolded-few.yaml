# @package _global_
# The paper's channels from few surface settings.
model: {layers: 10, rule: fixed-point, learnable: [damping, noise, adaptive, pairs], readout: rank-one}
data: {irs_shape: 36}   # on the 18-point grid a larger surface only costs time
fit: {steps: 1200, batch_size: 32, learning_rate: 0.02, tail: 0.1, K_I: [6, 5, 6, 8, 6, 12], held_out: 384, validate_every: 250}
