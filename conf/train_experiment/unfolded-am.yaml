# @package _global_
# Ten layers of the `am` rule. The readout is the posterior mean, so it suits any channel on
# the grid.
# This rule fails at high SNR unless it is trained there.
model: {layers: 10, rule: am, learnable: [damping, adaptive]}
data: {irs_shape: 36}   # on the 18-point grid a larger surface only costs time
fit: {steps: 400, snr_db: [0, 70], learning_rate: 0.02, tail: 0.1, K_I: [8, 10], withhold_noise: 0.2, validate_every: 100}
