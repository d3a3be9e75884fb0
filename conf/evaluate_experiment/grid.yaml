# @package _global_
# The NMSE and the time against the size of the grid, for channels whose angles are not on it.
name: grid
data: {angles: continuous, K_I: 24}
methods: [fixed-point, dsbl, auto]
vary: {grid: [18, [128, 12, 32], [256, 12, 32], [512, 12, 32], [1024, 24, 64]]}
snr_db: 20
by_layer: false
panels: [nmse, seconds]
