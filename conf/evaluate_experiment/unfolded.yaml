# @package _global_
# The shipped models against the same layers untrained (their twins), and against 150 layers of each
# classical rule, on the paper's channels.
name: unfolded
methods:
  - svd
  - am
  - sweep
  - {method: svd, label: "svd, matched start", options: {init: matched}}
  - {method: fixed-point, label: fixed-point, options: {grid: 18, layers: 150}}
  - dsbl
  - {method: svd, label: twin of unfolded-svd, options: &twin {layers: 10, init: matched, tol: 0, prune_absolute: 0, prune_relative: 0}}
  - unfolded-svd
  - {method: am, label: twin of unfolded-am, options: *twin}
  - unfolded-am
  - {method: fixed-point, label: twin of unfolded, options: {grid: 18, layers: 5, cautious: false, readout: rank-one}}
  - unfolded
  - oracle
snr_db: [0, 5, 10, 15, 20, 25, 30]
channels: 1000
by_layer: false
