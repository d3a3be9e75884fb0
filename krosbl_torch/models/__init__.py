"""The networks, their common interface, and their checkpoints.

`network.py` defines the interface. Three families of unfolded layers follow it: `grid.py` adapts
the paper's KroSBL, `paths/` fits a few paths off the grid, and `spectra/` fits links with many
scattered rays. `cnn.py` is a convolutional baseline. `referee.py` blends the estimates of several
methods. `registry.py` and `checkpoints.py` load and save all of them.
"""
