# @package _global_
# Users who walk out of sight in a 3GPP street, with 8 settings in each of 24 frames: the tracker
# beside a Kalman filter and the best still window. It needs the extra `tr38901`.
defaults:
  - override /data: tr38901

name: tracking
# `tracker` brings the Kalman filter with it, and puts each other method on its best still window.
methods: [tracker, unfolded-spectra]
data: {frames: 24, K_I: 192, speed: 0.05}
vary: {speed: [0.02, 0.05, 0.1, 0.15]}
snr_db: 20
coherence: 400   # the symbols of a frame
precision: single
channels: 8
known_noise: false
panels: [nmse, net_rate]
