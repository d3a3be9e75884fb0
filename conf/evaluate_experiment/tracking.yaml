# @package _global_
# Users who walk in a 3GPP street without line of sight, with 8 settings in each of 24 frames: the
# tracker beside a Kalman filter and estimates from the latest frames. It needs the extra `tr38901`.
defaults:
  - override /data: tr38901

name: tracking
# With `tracker`, a Kalman filter is compared too. Each other method is run on a window of the
# latest frames as if the channel were constant, with the length that gives the lowest NMSE.
methods: [tracker, unfolded-spectra]
data: {frames: 24, K_I: 192, speed: 0.05}
vary: {speed: [0.02, 0.05, 0.1, 0.15]}
snr_db: 20
coherence: 400   # the symbols of a frame
precision: single
channels: 8
known_noise: false
panels: [nmse, net_rate]
