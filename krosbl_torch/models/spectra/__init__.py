"""Rich links: sparse Bayesian learning of each link in turn, with a γ for each direction of a grid.

Every tensor here starts with three axes, written "...": n groups, their U users and F subcarriers.
An axis has size 1 if its value is shared. So a station's link has U = 1, and a spectrum of γ
has F = 1. Nothing in a layer reads a value back from the device.
"""
