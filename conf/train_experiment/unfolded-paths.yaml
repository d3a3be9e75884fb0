# @package _global_
# Path layers, which fit plane waves to both links, on clustered channels with many sizes of arrays
# and of pilots.
defaults:
  - override /data: clustered

model: {kind: paths, layers: 11, learnable: true}
trainer: {precision: 32-true}
fit:
  steps: 4200
  batch_size: 12
  learning_rate: 0.006
  tail: 0.0
  snr_db: [-10, 40]
  withhold_noise: 0.8
  held_out: 96
  validate_every: 2100
  mix:
    - {K_I: 32, snr_db: [-10, 15]}
    - {K_I: 16}
    - {irs_shape: 64, ms_shape: 6, K_P: 6, K_I: 24, settings: signs, pilots: qpsk}
    - {K_I: 8, snr_db: [0, 30]}
    - {irs_shape: [8, 8], ms_shape: 1, K_P: 1, bs_shape: [4, 4], K_I: 32}
    - {K_I: 24, snr_db: [-10, 25]}
    - {irs_shape: 256, bs_shape: 8, ms_shape: 2, K_P: 2, K_I: 16}
    - {irs_shape: [8, 16], K_I: 12, users: 4, snr_db: [-10, 25]}
    - {irs_shape: [8, 8], bs_shape: 32, K_I: 16, snr_db: [-10, 15]}
    - {irs_shape: [8, 8], bs_shape: 8, K_I: 16, subcarriers: 8, batch_size: 8, snr_db: [-10, 20]}
    - {irs_shape: 32, bs_shape: 4, ms_shape: 2, K_P: 4, K_I: 48, pilots: qpsk}
    - {K_I: 12, snr_db: [-5, 20]}
