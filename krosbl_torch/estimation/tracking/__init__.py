"""Following a user who moves, from frame to frame. Start at `tracker.py`.

A frame is the set of new settings of the surface in one call of `Tracker.update`, with their
received Y. The window holds the latest settings of several frames. A variable named `measurement`
or `frame` is a whole `Measurement`: Y, the pilots X, the settings Theta, their `times` and the
caller's `options`. Its `each_weight()` is each setting's relative inverse noise variance.

Each user follows one of two models. The path layers fit a few plane waves to the user's link H_ms
and the station's link H_bs, and the spectrum layers fit their angular power spectra. In a review
the two models are compared, and the referee, which is the network that weighs the candidates of the
method `auto`, chooses one. A forecast is a predicted NMSE. A group is a set of users who share
H_bs, and `measurement.max_in_group(mask)` extends a mask over the users to whole groups.
"""
