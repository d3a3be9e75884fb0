# @package _global_
# What a grid costs channels that are not on it.
name: grid
data: {angles: continuous, K_I: 24}
methods: [fixed-point, dsbl, auto]
vary: {grid: [18, [128, 12, 32], [256, 12, 32], [512, 12, 32], [1024, 24, 64]]}
snr_db: 20
by_layer: false
panels: [nmse, seconds]
