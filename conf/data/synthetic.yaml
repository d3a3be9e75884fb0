# Saleh-Valenzuela channels. These values are the paper's setting.
K_I: 10            # surface settings
K_P: 6             # pilots under each setting
settings: signs    # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: qpsk       # qpsk, at random, or dft
design: null       # a file of X and Theta to send in place of those; it sets K_I and K_P
irs_shape: 256     # L, or [rows, columns]
ms_shape: 6        # M
bs_shape: 16       # B
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair

irs_positions: null     # replaces irs_shape: a row of up to 3 coordinates, in wavelengths, per element
ms_positions: null      # replaces ms_shape in the same way
bs_positions: null      # replaces bs_shape in the same way
irs_panels: null        # a shape or positions for each panel, as in [[8,8],[6,12]]
group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true passes the true H_bs to every method

angles: grid       # grid, adjacent, continuous, sparse, clustered, rich, rayleigh or rician
line_of_sight: null   # its chance on the last three: one number, or [user's, station's]
k_factor_db: null     # its power over the scattering's, likewise; null draws from 0 to 20 dB
P_ms: 3            # paths from the MS to the surface (clustered links draw their own number)
P_bs: 3            # paths from the surface to the BS
N: 18              # points of the grid that the first two layouts use
sector: [-1, 1]    # the range of continuous cosines, or of the clusters' centres

direct_db: null    # a direct path, with this power over that through the surface
users: 1           # so many consecutive channels share H_bs
rf_chains: null    # the outputs of a combiner with random phases
combiner_as: null  # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null         # per_setting replaces the pilots by new random phases for each setting
frames: 1          # more than one lets the user move; the K_I settings are spread over them
speed: 0           # in wavelengths a frame: one number, or the users' [lowest, highest]

subcarriers: 1          # more than one makes a band
bandwidth: 100.0e+6     # in Hz
carrier: 28.0e+9        # in Hz
delay_spread: 30.0e-9   # the mean delay of a link's later clusters, in seconds
squint: true            # false gives the same paths with no beam squint
near_field: false       # true wavefronts at the surface
distance: [5, 50]       # the range of their sources, in metres

phase_error_deg: 0      # the standard deviation of the elements' fixed errors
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
