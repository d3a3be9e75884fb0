# @package _global_
# Spectrum layers for rich links. Most surfaces are small, since the weights serve any size.
defaults:
  - override /data: rich

data: {irs_shape: [8, 8], K_I: 10}
model: {kind: spectra, layers: 10, learnable: true}
trainer: {precision: 32-true}
fit:
  steps: 3008
  batch_size: 6
  learning_rate: 0.007
  tail: 0.0
  snr_db: [-10, 40]
  withhold_noise: 0.8
  forecast_batches: 480
  held_out: 64
  validate_every: 376
  mix:
    - {snr_db: [-5, 25]}
    - {irs_shape: 64, K_I: 14, bs_shape: 8, pilots: qpsk, settings: signs}
    - {K_I: 14, snr_db: [-10, 25]}
    - {angles: rayleigh, line_of_sight: 0.3, irs_shape: 16, ms_shape: 8, K_P: 8, bs_shape: 8, K_I: 16}
    - {irs_shape: [12, 12], K_I: 18, batch_size: 3, snr_db: [-5, 30]}
    - {ms_shape: 1, K_P: 1, bs_shape: 1, K_I: 32}
    - {irs_shape: [6, 12], K_I: 10, users: 3, batch_size: 6, snr_db: [-10, 30]}
    - {K_I: 20, batch_size: 4}
    - {irs_shape: 128, K_I: 24, batch_size: 3, snr_db: [-10, 30]}
    - {angles: clustered, K_I: 12, bs_shape: [2, 4], ms_shape: 2, K_P: 3, pilots: qpsk}
    - {irs_shape: [10, 10], K_I: 12, batch_size: 4, line_of_sight: [0, 1], snr_db: [-5, 25]}
    - {irs_shape: [6, 6], K_I: 7, bs_shape: 8, subcarriers: 4, batch_size: 3, snr_db: [-10, 25]}
    - {irs_shape: 32, ms_shape: 1, K_P: 1, bs_shape: 8, rf_chains: 5, K_I: 16}
    - {irs_shape: [16, 16], K_I: 32, batch_size: 2, snr_db: [-5, 25]}
    - {angles: continuous, irs_shape: [4, 8], ms_shape: 2, K_P: 2, bs_shape: 4, K_I: 10}
    - {angles: rayleigh, line_of_sight: 0.5, irs_shape: [4, 6], bs_shape: 4, K_I: 32, pilots: qpsk}
