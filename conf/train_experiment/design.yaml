# @package _global_
# Learn the pilots X and the settings Theta with the network. This needs channels with similar
# angles: data=file, or data.angles=continuous with a data.sector.
model: {layers: 10, rule: fixed-point, learnable: [damping, noise], grid: fine}
fit:
  steps: 500
  batch_size: 8
  learning_rate: 0.08
  tail: 0.0
  snr_db: [10, 30]
  learn_design: true
  held_out: 64
  validate_every: 100
