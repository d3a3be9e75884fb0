# @package _global_
# A surface whose L elements are wired in groups of G = 4, with K_I = L·G settings: as many as a
# setting's matrix has nonzero entries.
defaults:
  - override /data: clustered

name: beyond_diagonal
data: {irs_shape: [4, 4], bs_shape: 8, group_size: 4, K_I: 64}
methods: [auto, unfolded-paths, unfolded-spectra, als, block-rank-one]
snr_db: [0, 10, 20, 30]
channels: 32
known_noise: false
panels: [nmse, mean_nmse, rate]
