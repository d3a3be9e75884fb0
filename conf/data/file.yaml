# Your own channels, over which the received signal is simulated. The file holds H_ms (from the user
# to the surface) and H_bs (from there to the base station), and perhaps H_direct and frequencies.
path: null         # a .mat, .npz, .pt or HDF5 file, or a folder of .npy files
names: {}          # the file's names for the variables, as in {H_bs: G}
axes: {}           # a variable's axes, if their sizes leave doubt, as in {H_ms: [n, L]}
downlink: null     # true if H_bs is L×B, and H_ms is M×L or has a row for each user
split: all         # all, or the train, validation or test channels of a training run
K_I: 10            # the number of settings (configurations) of the surface
K_P: 6             # the number of pilot symbols under each setting
settings: signs    # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: qpsk       # qpsk, at random, or dft
design: null       # a file with one X and one Theta to send for all channels; it sets K_I and K_P
irs_shape: null    # [rows, columns] of a planar surface (IRS) with L elements
ms_shape: null     # [rows, columns] of the M antennas of the user (MS), if they are planar
bs_shape: null     # [rows, columns] of the B antennas of the base station (BS), if they are planar
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair

irs_positions: null     # replaces irs_shape: a row of up to 3 coordinates, in wavelengths, per element
ms_positions: null      # replaces ms_shape in the same way
bs_positions: null      # replaces bs_shape in the same way
irs_panels: null        # a shape or positions for each panel, as in [[8,8],[6,12]]
group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true gives every method the true H_bs, the link from the surface to the BS

direct: true       # false leaves out the file's H_direct
direct_db: null    # rescales H_direct to this many dB above the power through the surface
users: 1           # the number of consecutive channels that are taken to share the file's one H_bs
rf_chains: null    # the number of outputs of a combiner with random phases at the BS
combiner_as: null  # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null         # per_setting replaces the pilots by new random phases for each setting
frames: 1          # a file's channels cannot move, so frames and speed must keep these values
speed: 0

phase_error_deg: 0      # the standard deviation of each element's error in phase, which is the same
                        # in every run
amplitude_error_db: 0   # the standard deviation of each element's error in amplitude, which is also
                        # the same in every run
dead_share: 0           # the fraction of the elements that reflect nothing
state_error_deg: 0      # the standard deviation of the phase errors of the states ±1 and ±j
switching_error: 0      # the standard deviation of each reflection's new error in each setting,
                        # relative to the reflection's modulus

frequency_offset_deg: 0   # the radio's phase turns by this from one setting to the next
phase_noise_deg: 0        # the standard deviation of the radio's phase in each setting; 180 gives
                          # any phase
gain_noise_db: 0          # the standard deviation of the radio's amplitude in each setting
timing_noise: 0           # the standard deviation of the radio's delay in each setting, in seconds;
                          # it matters over a band
lost_share: 0             # the fraction of the settings whose received signal is stored as zeros
y_as: null                # amplitude, power or db, to record Y without its phase
