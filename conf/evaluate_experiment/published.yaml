# @package _global_
# The simulation whose results He and Joseph publish at github.com/YanbinHe/dsr.
name: published
data: {K_P: 4, angles: adjacent}
methods:
  - svd
  - am
  - {method: am, label: "am, that study's pruning", options: {prune_relative: [0.01, 0.1, 0.001]}}
  - dsbl
  - pc-krosbl
channels: 500
by_layer: false
panels: [pilot_nmse, mean_pilot_nmse]
