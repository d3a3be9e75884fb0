# @package _global_
# The trained `unfolded` beside the same layers untrained (its twin), on data other than its
# training data. Say which data, as in data.K_I=16.
name: transfer
methods:
  - unfolded
  - {method: fixed-point, label: twin, options: {grid: 18, layers: 5, cautious: false, readout: rank-one}}
  - oracle
snr_db: [0, 10, 20, 30]
channels: 1000
by_layer: false
