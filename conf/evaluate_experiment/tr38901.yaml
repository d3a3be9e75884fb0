# @package _global_
# The three kinds of 3GPP links, with the noise variance withheld. It needs the extra `tr38901`.
defaults:
  - override /data: tr38901

name: tr38901
methods: [auto, unfolded-spectra, spectra, unfolded-paths, paths, nomp, lmmse]
vary: {kind: [street_los, street_nlos, office]}
snr_db: 20
precision: single
channels: 32
known_noise: false
by_layer: false
