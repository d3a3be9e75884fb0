# @package _global_
# Fine-tune the spectrum layers for a Tracker: on users who move, and on settings that are chosen
# from earlier measurements.
defaults:
  - override /data: rich

data: {irs_shape: [8, 8], settings: two-bit, pilots: dft, frames: 8, speed: [0, 0.1], K_I: 24}
trainer: {precision: 32-true}
fit:
  start: unfolded-spectra
  steps: 720
  batch_size: 3
  learning_rate: 0.002
  tail: 0.0
  snr_db: [-8, 30]
  withhold_noise: 0.8
  forecast_batches: 128
  held_out: 48
  validate_every: 120
  mix:
    - {}
    - {chosen: 12, K_I: 24}
    - {irs_shape: [12, 12], K_I: 40, batch_size: 2, line_of_sight: [0, 1]}
    - {irs_shape: [12, 12], K_I: 18, chosen: 8, frames: 1, speed: 0, snr_db: [-8, 20]}
    - {irs_shape: 64, K_I: 32, bs_shape: 8, ms_shape: 1, K_P: 1, speed: [0, 0.15]}
    - {irs_shape: [10, 12], K_I: 32, chosen: 20, batch_size: 2, snr_db: [-8, 20]}
    - {angles: clustered, K_I: 20, frames: 4, chosen: 8, bs_shape: 4, ms_shape: 2, K_P: 2}
    - {irs_shape: [16, 16], K_I: 64, batch_size: 1, snr_db: [-5, 25]}
