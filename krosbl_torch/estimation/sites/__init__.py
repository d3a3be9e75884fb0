"""Learning and using a site: what all users of one installed surface have in common.

That is the link from the surface to the base station, each element's complex gain, and the true
reflection coefficient of each state to which an element can be set. `fit.py` learns a site by the
algorithm in `calibration.py`, whose least-squares steps are in `hardware.py`. `use.py` estimates
the channels of new users.
"""
