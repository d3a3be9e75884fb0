# @package _global_
# The shipped models against 150 layers of each classical rule, at the paper's setting.
name: unfolded
methods:
  - svd
  - am
  - sweep
  - {method: svd, label: "svd, matched start", options: {init: matched}}
  - {method: fixed-point, label: fixed-point, options: {grid: 18, layers: 150}}
  - dsbl
  - unfolded-svd
  - unfolded-am
  - unfolded
  - oracle
snr_db: [0, 5, 10, 15, 20, 25, 30]
channels: 1000
by_layer: false
