# @package _global_
# A surface of two panels, with and without the true link from the surface to the station.
defaults:
  - override /data: clustered

name: panels
data: {irs_panels: [[6, 6], [4, 8]], bs_shape: 8, K_I: 40}
methods: [auto, unfolded-paths, unfolded-spectra, als]
vary: {known_station: [false, true]}
snr_db: [0, 10, 20, 30]
channels: 32
known_noise: false
precision: single
