# @package _global_
# Six surface settings, where the methods differ in how often they fail.
name: few
data: {K_I: 6}
methods:
  - svd
  - am
  - sweep
  - {method: svd, label: "svd, matched start", options: {init: matched}}
  - {method: fixed-point, label: fixed-point, options: {grid: 18, layers: 150, readout: rank-one}}
  - pc-krosbl
  - omp
  - {method: auto, channels: 128}
  - dsbl
  - unfolded
  - unfolded-few
  - oracle
snr_db: 15
channels: 1000
by_layer: false
