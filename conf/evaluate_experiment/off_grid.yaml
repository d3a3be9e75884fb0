# @package _global_
# Channels off the grid, with the noise variance withheld. Say which data, as in
# data.angles=continuous or data=file.
name: off_grid
methods: [auto, unfolded-paths, nomp, fixed-point, unfolded-fine, crb]
snr_db: 20
channels: 256
known_noise: false
by_layer: false
