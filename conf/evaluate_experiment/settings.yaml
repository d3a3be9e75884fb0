# @package _global_
# How many surface settings a channel with continuous angles needs.
name: settings
data: {angles: continuous}
methods: [auto, unfolded-paths, nomp, fixed-point, unfolded-fine, crb]
vary: {K_I: [6, 8, 10, 12, 16, 24, 32]}
snr_db: 20
channels: 256
known_noise: false
by_layer: false
