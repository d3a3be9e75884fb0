# Your own H_bs and H_ms, and perhaps H_direct and frequencies, with pilots simulated over them.
path: null         # a .mat, .npz, .pt or HDF5 file, or a folder of .npy files
names: {}          # other variable names, as in {H_bs: G}
axes: {}           # where the sizes leave doubt, as in {H_ms: [n, L]}
downlink: null     # true if H_bs is L×B, and H_ms is M×L or has a row for each user
split: all         # all, or the train, validation or test channels of a training run
K_I: 10            # surface settings
K_P: 6             # pilots under each setting
settings: signs    # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: qpsk       # qpsk, at random, or dft
design: null       # a file of X and Theta to send in place of those; it sets K_I and K_P
irs_shape: null    # [rows, columns] of a planar surface
ms_shape: null     # likewise for the MS
bs_shape: null     # likewise for the BS
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair

irs_positions: null     # replaces irs_shape: a row of up to 3 coordinates, in wavelengths, per element
ms_positions: null      # replaces ms_shape in the same way
bs_positions: null      # replaces bs_shape in the same way
irs_panels: null        # a shape or positions for each panel, as in [[8,8],[6,12]]
group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true passes the true H_bs to every method

direct: true       # false leaves out the file's H_direct
direct_db: null    # rescales H_direct to this power over that through the surface
users: 1           # so many channels at a time share the file's one H_bs
rf_chains: null    # the outputs of a combiner with random phases
combiner_as: null  # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null         # per_setting replaces the pilots by new random phases for each setting
frames: 1          # a file's channels cannot move, so these two must stay as they are
speed: 0

phase_error_deg: 0      # the standard deviation of the elements' errors, the same in every run
amplitude_error_db: 0   # likewise
dead_share: 0           # of the elements, which reflect nothing
state_error_deg: 0      # the deviation of the phases that the states ±1 and ±j really reflect
switching_error: 0      # that of each reflection in each setting, as a share of its modulus

frequency_offset_deg: 0   # the radio's phase turns by this from one setting to the next
phase_noise_deg: 0        # the deviation of each setting's own phase; 180 gives any phase
gain_noise_db: 0          # likewise of its amplitude
timing_noise: 0           # and of its delay over a band, in seconds
lost_share: 0             # of the settings, which are stored as zeros
y_as: null                # amplitude, power or db, to record Y without its phase
