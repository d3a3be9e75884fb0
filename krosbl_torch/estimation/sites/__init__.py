"""Learning and using a site: what all users of one installed surface have in common.

That is the link from the surface to the base station, each element's complex gain, and the true
reflection coefficient of each state to which an element can be set. `fit.py` learns a site by the
algorithm in `calibration.py`, whose least-squares steps are in `hardware.py`. `use.py` estimates
the channels of new users.

A variable named `measurement` is the whole `Measurement`: the received Y, the pilots X, the
settings Theta and the caller's `options`. The path layers (`PathNetwork`) fit a few plane waves to
each link, and the spectrum layers fit each link as a full matrix with an angular power spectrum as
prior. A view (`PathView`) is the input of the path layers: each user's Y at unit energy, as `y`,
with the sensing matrices. `links` (a `PathState`) holds the fitted paths of the users' links and of
the station's link. `shipped(name)` loads a pretrained network.
"""
