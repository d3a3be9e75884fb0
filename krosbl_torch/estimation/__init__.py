"""From the received signal Y to a channel estimate.

Read `call.py` first, which holds `estimate_channel`. It looks up a method in `methods.py`, and runs
that method through the steps of `pipeline.py`. The default method is in `auto.py`.

Words:

- An observation is one member of the batch, which is one Y. `rows` selects observations.
- A setting is one configuration Θ_k of the surface (IRS). A band is a set of several subcarriers.
- H_ms is the user's link, from the user (MS) to the surface. H_bs is the station's link, from the
  surface to the base station (BS). The direct path bypasses the surface.
- The paper's model has three uniform arrays, diagonal settings, two unknown links, and one X and
  one combiner. `Measurement.model_arguments` names the caller's arguments that go beyond it.
- A forecast is a predicted NMSE. The referee is the network with which `auto` weighs its candidate
  methods. Its public name, as an argument and as a shipped checkpoint, is "judge".
- The path layers are an unfolded network that fits a few plane waves off the grid. The spectrum
  layers fit the angular power spectra of H_bs and H_ms. `shipped(name)` loads a trained network.
- The path method runs the path layers in stages: a first pass, and then stages that each improve
  the estimate of an earlier one.
- A site is what `fit_site` has learned of one installation, such as its H_bs.
- Drift is an unknown complex gain by which the radio multiplies each setting's Y.
- Errors in the settings are unmodelled differences between the given Θ_k and those that the surface
  applied, as from switching faults. An estimate's `_robust` (n,) marks a fit that allows for them.

A variable named `measurement` is a whole `Measurement` (`physics/measurement.py`) of n
observations:

- `Y` is (n, F, K, R, K_P), for F subcarriers, K settings, R receive outputs and K_P pilot symbols.
  K is the caller's K_I, or less once the settings have been replaced by linear combinations.
- `X` is (n, M, K_P) and `Theta` is (n, L·G, K). Their first axis is 1 if the batch shares them.
- `group_size` is G, the size of the blocks of Θ_k. It is 1 for the usual, diagonal settings.
- `arrays` holds the geometries `irs`, `ms` and `bs`, of L, M and B elements. `channel_shape` is
  (F, M·B, L), the shape of one cascaded channel.
- `users` consecutive observations share H_bs, and are also called a group. `grouped` reshapes (n,)
  to (groups, users), and `max_in_group` gives each user the maximum over the user's group.
- These fields are None unless the caller gave them: `noise_var`, `frequencies`, `combiner` (the
  receiver's matrix W), `station` (a known H_bs), `times` (when a moving user's settings were sent)
  and `schedule` (each setting's own X and W). `noise_scale` is set if W whitens coloured noise.
- `options` holds assumptions, such as `direct`, and `assuming` returns a copy with some changed.
  Two options pass results on: `start` is an earlier estimate from which a method continues, and
  `carried` is what a `Tracker` keeps from one frame to the next.
- `each_weight()` is each setting's relative inverse noise variance (n, K). `without(mask)` leaves
  settings out by giving them the weight zero, and `is_used()` (n, K) marks the other settings.
- `without_direct()` projects a direct path out of Y, and `can_remove_direct` tells whether that
  would leave any data.
- `forward(cascaded)` and `predicted_Y(estimate)` return the noiseless Y of a channel or an
  estimate.

These helpers of `core` are used throughout:

- In `kron`, `energy(x)` is each observation's squared norm, and `energy(x, d)` is that over the
  last d axes. `normalised(x, d)` returns x at unit norm over those axes, and that norm. `unit`
  scales the last axis to unit norm, `widen` casts to double precision, and `divide(0, 0)` is 0.
- `trees` works on all tensors of a nested container, and passes None through. `each` maps a
  function over them, and `take` and `put` read and replace rows. `by_key(f, keys)` calls
  f(key, rows) for each distinct key, and joins the results in the order of the batch.
- `@full_precision` switches off autocast and TF32 during a call, and changes no dtype.
- `constant(values, like)` is a cached tensor of these numbers on the device of `like`.
- `require(condition, message)` raises a `KroSBLError` unless the condition holds. `require_finite`
  raises one for NaN or infinity, and its last argument is the number of axes of one observation.
"""
