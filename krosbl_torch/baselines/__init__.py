"""Published methods to compare with, and the parts that they share.

Under setting k of the surface, the station receives Y_k = W·H_bs·Θ_k·H_ms·X + noise. X holds the
pilots, H_ms (L, M) is the user's link to the surface, H_bs (B, L) is the station's link, and W
(R, B) is the station's combiner, if it has one. The cascaded channel (M·B, L) has the entry
H_bs[b, l]·H_ms[l, m] at [m·B + b, l]. The code calls the surface `irs`, the user `ms` and the
station `bs`.

Θ_k is diagonal on an ordinary surface. If the elements are wired in groups of G, Θ_k has diagonal
blocks of size G. The loads are the circuits behind the elements, which a setting tunes. Under
mutual coupling, Θ_k is a full matrix (G = L) even if the loads are diagonal or block-diagonal.

The axes are:

- n: the observations of a batch, each of which is one Y. `count` is its size in the code.
- n': n, or 1 if all observations share the tensor.
- F: the subcarriers. A measurement "over a band" has several, and otherwise F = 1.
- K_I or K: the settings. K_P: the pilot symbols under each setting.
- L, M and B: the surface's elements, the user's antennas and the station's antennas.
- R: the combiner's outputs. Without a combiner, R = B.

A method takes a `Measurement`, in an argument that is named `measurement`. Indexing it selects
observations. The caller has already projected any direct path out of it, which normally uses up one
setting. Its members are:

- `Y` (n, F, K_I, R, K_P), `X` (n', M, K_P), and `combiner`, which is W or None.
- `Theta` (n', L·G, K_I): column k lists the blocks of Θ_k, row after row. `group_size` is G.
- `noise_var` (n,): the noise variance σ² of one entry of Y, or None if it is unknown.
- `station` (n', F or 1, B, L): H_bs if the caller knows it, and otherwise None.
- `arrays`: the arrays `irs`, `ms` and `bs`, whose `size` is L, M and B.
- `y` (n, K_I, K_P, R): Y with its axes in that same order, and over a band with a last axis F.
- `sensing`: the matrices Thetaᵀ, Xᵀ and W (or I), each with a first axis n'. Their Kronecker
  product takes the cascaded channel, as a tensor [l, m, b], to `y`.
- `bases(grid)`: the paper's A1, A2 and A3, whose columns are the arrays' responses to a grid of
  directions. Each is applied by FFT, has `size` columns, and `written_out` makes it a dense matrix.
- `factors(bases)`: the paper's Φj, each of which is a sensing matrix times its basis.

A method returns a `ChannelEstimate`. Its first fields are the cascaded channel, the given or
estimated noise variance (n,), and the forecast (n,), which is the NMSE that the method predicts for
its own estimate. As for the unfolded networks, an argument `layers` counts iterations.

These tools of other packages appear in most files:

- `kron.energy(t, a)` is the squared norm over the last a axes, by default over all but the first.
- `kron.normalised(t, a)` returns t at unit norm over its last a axes, and the norm that t had.
- `kron.norm` and `kron.unit` give the norms of vectors along the last axis, and unit vectors.
- `kron.divide` divides with 0/0 = 0, `kron.abs2` is the squared modulus, and `kron.widen` converts
  to double precision.
- `kron.multiply_axes(t, matrices)` applies one matrix to each axis of t after the batch axis.
- `link.cascade(H_bs, H_ms)` is the cascaded channel. `link.cascade_factored(t, matrices)` applies
  one matrix to each axis of t, and returns the resulting tensor [l, m, b] as a cascaded channel.
- `trees.take`, `put`, `join` and `each` index, overwrite, concatenate and map all tensors of a
  nested tuple or dataclass. The first three act along the batch axis.
- `require_memory(bytes, what, advice)` raises an error if that much memory is not available. The
  factor 16 in its first argument is the size of a complex number, and a further small factor
  estimates how many such arrays exist at once.
"""
