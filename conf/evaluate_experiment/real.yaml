# @package _global_
# The path layers and auto against the grid networks, on clustered channels or on data=file.
defaults:
  - override /data: clustered

name: real
data: {K_I: 32, settings: two-bit, pilots: dft}
methods: [auto, unfolded-paths, paths, nomp, unfolded-fine, unfolded]
snr_db: [-10, 0, 10, 20, 30]
channels: 128
known_noise: false
panels: [nmse, mean_nmse, rate, seconds]
