"""Finding out why an estimate is probably wrong, so that a warning can name the cause.

Nothing here changes the estimate. Start at `warning.py`. These terms are used throughout:

- An observation is one member of the batch, with one Y. A variable named `measurement` is the whole
  `Measurement`: Y, the pilots X, the surface's settings Theta, and the caller's `options`.
- The forecast is an estimate's `predicted_nmse`. Above `DOUBTFUL` (0.1) it causes a warning, and
  above `POOR` (0.01) the input is searched for a fault.
- A refit estimates the same channels again, after a suspected fault has been corrected.
- Drift is an unknown complex gain by which the radio multiplies each setting's Y. `options.drift`
  is None, "phase", "gain" (phase and modulus), or `PHASELESS` if the caller's Y has no phase.
- `options.direct` says whether there is a direct path, which bypasses the surface. None leaves that
  to the method. `measurement.without_direct()` projects any direct path out of Y.
- A code is a way to write Theta other than as reflection coefficients: in bits, state indices,
  degrees or radians. `options.looks_coded` is True if the caller named no code with `theta_as`,
  although Theta's values are more likely a code than coefficients.
- The path layers are the network that fits a few plane waves off the grid. The spectrum layers are
  the network that fits angular power spectra. The method `auto` blends such candidates, with
  weights from a third network, the referee.
- Under a schedule, X or the base station's combiner changes from one setting to the next.
- `measurement.equalised()` scales the settings to equal noise variance, and drops those of weight
  zero.
"""
