"""Sparse Bayesian learning with a Kronecker prior (KroSBL), for any linear model of that form.

Nothing here is specific to radio channels. Read `problem.py` for the model, `posterior.py` for the
E-step, `rules.py` for the M-steps, `layer.py` for one iteration and `network.py` for the loop.
`damping.py` holds the learned parts, `eigen.py` the gradients, and `output.py` the result.

The model is y = Φg + w, with Φ = Φ1⊗…⊗Φd. A problem is one y with its factors, and a batch has n
problems. Factor Φj has Mj rows and Nj columns, one for each point of its grid. y is kept as a
tensor (M1, …, Md), and the sparse unknown g as (N1, …, Nd). So factor j acts on axis j, and an
argument `axis` is such a j, counted from 0 without the batch axis. The noise w is white, with the
variance σ². The prior variances of g are γ = γ1⊗…⊗γd, and `gammas` lists the γj, (n, Nj) each.

A layer is one EM iteration, and a rule is its M-step. The γ that a rule returns is its proposal,
which a learned layer then adjusts. An entry of γj is pruned if it has been set to zero. "The paper"
is He and Joseph, ICASSP 2023. An empirical constant is a tuned value, with no derivation.

The covariance of y is C = σ²I + C1⊗…⊗Cd, with Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ. The
eigenbasis is that of C, which is reached by multiplying each axis j by Ujᴴ. For a column φ of Φ,
q = φᴴC⁻¹y and s = φᴴC⁻¹φ. The posterior mean of its entry of g is γq, and the variance is γ − γ²s.

A `Posterior` is the state that layers pass on. It holds `problem`, `gammas` and `noise_var` (n,),
and computes these when they are read:

- `spectrum.pi[j]` (n, Mj): the eigenvalues πj. `spectrum.B[j]` (n, Mj, Nj): Bj = Ujᴴ Φj.
- `signal` and `W` (n, M1, …, Md): the eigenvalues of C − σ²I and of C⁻¹.
- `z` (n, M1, …, Md): C⁻¹y in the eigenbasis.
- `gains[j]` (n, Nj, Mj): diag(γj) Bjᴴ. The mean is z with each axis j multiplied by gains[j].

Its `problem` has `y`, `factors`, the grid's `sizes` (N1, …, Nd), the number of `measurements` in
one y, their mean `power` (n,), and `snr_db(noise_var)`, the estimated SNR (n,) of one measurement.
With `pooled=True`, that SNR is multiplied by the number of measurements.

Helpers from `core` that most files use:

- `kron.multiply_axes(x, matrices)` multiplies each axis j of x by matrices[j].
- `kron.unfold(x, j)` is x as matrices (n, size of axis j, all other entries).
- `kron.outer(vectors)` is their outer product. `kron.outer_except(vectors, j)` leaves out vector j,
  and has the size 1 on its axis.
- `kron.abs2(x)` is the squared modulus of each entry, and `kron.energy(x)` (n,) is its sum.
- `kron.inner(a, b)` (n,) is Re(aᴴb), summed over all axes but the batch axis.
- `kron.norm(x)` (..., 1) is the norm along the last axis, and `kron.unit(x)` is x divided by it.
- `kron.widen(x)` is x in double precision, and `kron.divide(a, b)` is a/b with 0/0 = 0.
- `trees.take(tree, rows)` selects problems from each tensor in a nested container.
  `trees.put(tree, rows, part)` returns a copy in which those problems are replaced by `part`.
  `trees.each(function, *trees)` applies a function to the corresponding tensors of several trees.
- `@lazy` makes a cached property, and `@full_precision` switches off autocast and TF32.
- `require(condition, message)` and the functions `require_…` raise `KroSBLError` if a check fails.
"""
