# @package _global_
# Analog arrays at both ends: each setting has one pilot, one receive chain and new random beams.
defaults:
  - override /data: clustered

name: analog
data:
  irs_shape: [8, 8]
  bs_shape: 8
  K_I: 192
  K_P: 1
  rf_chains: 1
  x_as: per_setting
  combiner_as: per_setting
methods: [auto, unfolded-paths, unfolded-spectra, omp]
snr_db: [0, 10, 20, 30]
channels: 32
known_noise: false
precision: single
panels: [nmse, mean_nmse, rate]
