# @package _global_
# Rician links under as many DFT settings as elements, where least squares has a closed form.
name: textbook
data:
  angles: rician
  k_factor_db: 10
  irs_shape: [8, 8]
  ms_shape: 2
  bs_shape: 8
  settings: dft
  K_I: 64
  pilots: dft
  K_P: 2
methods: [ls, lmmse, als, auto, genie]
snr_db: [-10, 0, 10, 20, 30]
channels: 32
by_layer: false
