# @package _global_
# The paper's channels from few surface settings.
model: {layers: 10, rule: fixed-point, learnable: [damping, noise, adaptive], readout: rank-one}
data: {irs_shape: 36, K_I: 6}   # on the 18-point grid a larger surface only costs time
fit: {steps: 1500, batch_size: 32, learning_rate: 0.02, tail: 0.1, held_out: 384, validate_every: 250}
