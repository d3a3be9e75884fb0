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

A method takes a `Measurement`, and `measurement[indices]` selects observations. Any direct path has
already been projected out, which normally uses up one setting. A measurement's members are:

- `Y` (n, F, K_I, R, K_P) and `X` (n', M, K_P).
- `combiner`: W (R, B), or None. The caller's W and Y have been transformed to make the noise white.
- `frequencies` (F,): the subcarriers in Hz, or None without a band.
- `Theta` (n', L·G, K_I): column k lists the blocks of Θ_k, row after row. `group_size` is G.
- `noise_var` (n,): the noise variance σ² of one entry of Y, or None if it is unknown.
- `station` (n', F or 1, B, L): H_bs if the caller knows it, and otherwise None.
- `arrays`: the arrays `irs`, `ms` and `bs`, whose `size` is L, M and B.
- `options`: further arguments of the caller, such as `direct` and `near_field`.
- `y` (n, K_I, K_P, R): Y with its axes in the order surface, user, station. Over a band, it has a
  last axis F.
- `sensing`: the matrices Thetaᵀ, Xᵀ and W (or I), each with a first axis n'. Their Kronecker
  product takes the cascaded channel, as a tensor [l, m, b], to `y`. Over a band, a fourth matrix
  is the identity on the subcarriers.
- `bases(grid)`: the paper's A1, A2 and A3, whose columns are the arrays' responses to a grid of
  directions. Each is applied by FFT, has `size` columns, and `written_out` makes it a dense matrix.
  Over a band, a fourth basis holds the responses to a grid of delays. `Bases.of(arrays, grid)`
  gives only the first three.
- `factors(bases)`: the paper's Φj, each of which is a sensing matrix times its basis.

A method returns a `ChannelEstimate`. Its first fields are the cascaded channel, the given or
estimated noise variance (n,), and the forecast (n,), which is the NMSE that the method predicts for
its own estimate. Optional fields are the `iterations` run, the two `links`, the `support` (a mask
of the grid points in use) and SBL's `gammas`. An argument `layers` counts iterations, as it does
for the unfolded networks.

These tools of other packages appear in most files:

- `kron.energy(t, a)` is the squared norm over the last a axes, by default over all but the first.
- `kron.normalised(t, a)` returns t at unit norm over its last a axes, and the norm that t had.
- `kron.norm` and `kron.unit` give the norms (…, 1) of vectors (…, N), and their unit vectors.
- `kron.divide` divides with 0/0 = 0, `kron.abs2` is the squared modulus, and `kron.widen` converts
  to double precision.
- `kron.multiply_axes(t, matrices)` applies one matrix to each axis of t after the batch axis.
- `kron.khatri_rao(matrices)` is the column-wise Kronecker product, and `kron.outer(vectors)` is
  each observation's outer product of the vectors.
- `link.cascade(H_bs, H_ms)` is the cascaded channel. `link.cascade_factored(t, matrices)` applies
  one matrix to each axis of t, and returns the resulting tensor [l, m, b] as a cascaded channel.
  A t of shape (n, 1, 1, 1) that holds ones gives the outer product of three column vectors.
- `trees.take`, `put`, `join` and `each` index, overwrite, concatenate and map all tensors of a
  nested tuple or a `ChannelEstimate`. The first three act along the batch axis, and `join` pads the
  other axes with zeros to equal sizes.
- `require_memory(bytes, what, advice)` raises an error if that much memory is not available. The
  factor 16 in its first argument is the size of a complex number, and a further small factor
  estimates how many such arrays exist at once.

The methods that fit the two links share these tools of `link_fit.py`:

- `Problem` is the measurement at unit scale. Its `user_link(user)` turns a fitted user's link into
  H_ms in the caller's units, and its `Y_norm` is the norm of the caller's Y.
- `undo_combiner` takes a fitted W·H_bs and its NMSE, and returns H_bs and the NMSE after W is
  inverted. `with_equal_norms` rescales H_bs and H_ms to equal norms, and keeps their product.
- `whole_channel_nmse` extends the NMSE within the subspace that X and W observe to the whole
  channel, by counting the unobserved part as error.
"""
