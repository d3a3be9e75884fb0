"""Estimation with an imperfect radio: lost settings, drifting gains, and readings without phase.

A radio drifts if it multiplies all that it receives under each setting of the surface by an unknown
complex gain. `search.py` finds these gains without knowing the channel, `gains.py` updates them
given a fit of the channel, and `correction.py` removes them from Y and reports them.

A variable named `measurement` is the whole `Measurement`: the received Y, the pilots X, the
settings Theta and the caller's `options`. Its `each_weight()` (n, K_I) is each setting's relative
inverse noise variance, and is zero for a setting that is left out. `options.drift` is None,
"phase", "gain" (phase and modulus) or `PHASELESS`, which means that the radio recorded no phase at
all. The path layers (`PathNetwork`) are the network that fits a few plane waves to each of the two
links.
"""
