# @package _global_
# The path layers, which fit angles off the grid, and auto against the networks on a grid. It uses
# clustered channels, or data=file.
defaults:
  - override /data: clustered

name: real
data: {K_I: 32, settings: two-bit, pilots: dft}
methods: [auto, unfolded-paths, paths, nomp, unfolded-fine, unfolded]
snr_db: [-10, 0, 10, 20, 30]
channels: 128
known_noise: false
panels: [nmse, mean_nmse, rate, seconds]
