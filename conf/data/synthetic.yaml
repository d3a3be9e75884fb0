# Saleh-Valenzuela channels. These values are those of the paper's simulations.
K_I: 10            # the number of settings (configurations) of the surface
K_P: 6             # the number of pilot symbols under each setting
settings: signs    # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: qpsk       # qpsk, at random, or dft
design: null       # a file with one X and one Theta to send for all channels; it sets K_I and K_P
irs_shape: 256     # L, the elements of the surface (IRS), or [rows, columns]
ms_shape: 6        # M, the antennas of the user (MS), or [rows, columns]
bs_shape: 16       # B, the antennas of the base station (BS), or [rows, columns]
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair

irs_positions: null     # replaces irs_shape: a row of up to 3 coordinates, in wavelengths, per element
ms_positions: null      # replaces ms_shape in the same way
bs_positions: null      # replaces bs_shape in the same way
irs_panels: null        # a shape or positions for each panel, as in [[8,8],[6,12]]
group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true gives every method the true H_bs, the link from the surface to the BS

angles: grid       # the channel model. grid: the paper's, with all angles on a grid. adjacent:
                   # grid, with arrivals on neighbouring points. continuous: grid, but at any
                   # angles. sparse: each path has its own angles at both ends. clustered: a few
                   # clusters of a few rays. rich: up to hundreds of rays. rayleigh: independent
                   # Gaussian entries. rician: rayleigh plus a line of sight
line_of_sight: null   # its probability under rich, rayleigh and rician: one number, or [the user's
                      # link, the station's link]
k_factor_db: null     # the power of the line of sight over the scattered power, given in the same
                      # way; null draws it from 0 to 20 dB
P_ms: 3            # paths from the MS to the surface (clustered links draw their own number)
P_bs: 3            # paths from the surface to the BS
N: 18              # the grid's points along each dimension, for the angles grid and adjacent
sector: [-1, 1]    # the range of the direction cosines of continuous paths or of clusters' centres

direct_db: null    # adds a direct path, this many dB above the power through the surface
users: 1           # the number of consecutive channels that share H_bs
rf_chains: null    # the number of outputs of a combiner with random phases at the BS
combiner_as: null  # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null         # per_setting replaces the pilots by new random phases for each setting
frames: 1          # with more than 1, the user moves between frames, and the K_I settings are
                   # spread evenly over them
speed: 0           # in wavelengths per frame: one number, or the users' range [lowest, highest]

subcarriers: 1          # more than one makes a band
bandwidth: 100.0e+6     # in Hz
carrier: 28.0e+9        # in Hz
delay_spread: 30.0e-9   # the mean delay of a link's later clusters, in seconds
squint: true            # false gives the same paths with no beam squint
near_field: false       # true gives curved wavefronts at the surface
distance: [5, 50]       # the range of distances from which those wavefronts come, in metres

phase_error_deg: 0      # the standard deviation of each element's fixed error in phase
amplitude_error_db: 0   # the standard deviation of each element's fixed error in amplitude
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
