# @package _global_
# The setting of the results that He and Joseph publish at github.com/YanbinHe/dsr.
name: published
data: {K_P: 4, angles: adjacent}
methods: [svd, am, dsbl, pc-krosbl, omp]
channels: 200
by_layer: false
panels: [pilot_nmse, mean_pilot_nmse]
