# @package _global_
# The paper's comparison, with the authors' later methods and ours beside it.
name: paper
methods:
  - svd
  - am
  - sweep
  - {method: sbl, channels: 64}   # up to a second for each channel
  - omp
  - {method: ls, label: ls, options: {grid: 18}}
  - dsbl
  - pc-krosbl
  - unfolded
  - oracle
vary: {K_I: [4, 10]}
channels: 200
by_layer: false
panels: [nmse, pilot_nmse, srr, seconds, ser]
