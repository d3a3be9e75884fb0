# @package _global_
# Continuous angles, on grids of four points for each element.
model: {layers: 10, rule: fixed-point, learnable: [damping, noise, adaptive], grid: fine}
data: {angles: continuous, K_I: 24}
fit: {steps: 500, batch_size: 8, learning_rate: 0.02, tail: 0.1, K_I: [16, 24, 32], withhold_noise: 0.5, held_out: 96, validate_every: 100}
