# @package _global_
# Trained spectrum layers beside untrained ones and the baselines, by SNR and by layer.
defaults:
  - override /data: rich

name: rich
data: {irs_shape: [8, 8], K_I: 24}   # als refuses fewer than 19 settings here
methods: [unfolded-spectra, spectra, unfolded-paths, als, lmmse]
snr_db: [0, 10, 20, 30]
channels: 32
known_noise: false
precision: single
