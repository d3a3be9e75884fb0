# @package _global_
# NMSE and time against the number of layers.
name: depth
methods:
  - svd
  - am
  - {method: svd, label: "svd, matched start", options: {init: matched}}
  - {method: fixed-point, label: fixed-point, options: {grid: 18}}
  - unfolded-svd
  - unfolded
vary: {layers: [2, 5, 10, 20, 50, 150]}
snr_db: 15
by_layer: false
panels: [nmse, mean_nmse, seconds]
