"""Measurements of speed, memory and accuracy, and the pictures in the docs.

`python -m benchmarks` prints the tables of docs/speed.md. Most come from a module's `rows()`.
`ablation`, `front`, `limits`, `measured`, `motion`, `search` and `sites` are separate commands, as
in `python -m benchmarks.ablation`.

The surface has L elements, the user M antennas and the station B. The user sends K_P pilots
X (M, K_P) under each of K_I settings Theta (L, K_I), and the station receives Y (K_I, B, K_P). The
cascaded channel (M·B, L) combines the user's link H_ms (L, M) and the station's link H_bs (B, L).
A forecast is the NMSE that a method predicts for its own estimate. If it is above 0.1, the estimate
is doubtful: the library warns, and with `diagnose=True` it fits again to find the cause.

Methods of `estimate_channel`:

- `svd` and `am` are the KroSBL of "the paper", He and Joseph, ICASSP 2023. `fixed-point` has
  MacKay's M-step. A layer is one iteration, and `unfolded` is a few trained layers.
- `unfolded-paths` fits a few paths at any angles. `unfolded-spectra` fits angular power spectra,
  for rich scattering, and `spectra` is its untrained form.
- `auto` runs some of these and other candidates, and combines their estimates.

`simulate(count, snr_db, **keys)` returns (Y, X, Theta, noise_var, cascaded), each with a first axis
of `count` channels. conf/data/synthetic.yaml explains all keys. With no keys, the paths lie on the
paper's grid, and L = 256, M = K_P = 6, B = 16 and K_I = 10. `irs_shape`, `ms_shape` and `bs_shape`
are L, M and B, or (rows, columns). `angles` names the channel model. Channels are simulated in
groups of `users` who share H_bs, which `shared_link=True` tells the estimator.

From `jobs.py` and `timing.py`:

- `CLUSTERED` holds the keys of clustered rays with L = 16×16, M = K_P = 4 and K_I = 32. `LARGE` has
  L = 64×64 and K_I = 64 instead. `SCALAR` sets M = B = K_P = 1.
- `Job.of(count, keys, method, **options)` simulates `count` channels at 20 dB as its `simulation`.
  Calling the job runs `estimate_channel` with those `options`, and with the true noise variance.
  Its `nmse_text` is then the mean and the median NMSE in dB.
- `best_times(functions, rounds)` returns each function's shortest time in seconds.
- A `Row` is a line of a table. `time_ratio(description, first, second)` makes one from two times.
- `with threads(count)` limits the threads of torch and NumPy.
"""
