# Links of the standard model 3GPP TR 38.901, drawn by Sionna. They need the extra `tr38901`.
source: tr38901
kind: street_nlos     # street_los or street_nlos (UMi, 28 GHz), or office (InH, 3.5 GHz)
K_I: 32               # surface settings
K_P: 4                # pilots under each setting
settings: two-bit     # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: dft           # qpsk, at random, or dft
design: null          # a file of X and Theta to send in place of those; it sets K_I and K_P
irs_shape: [16, 16]   # [rows, columns], or L for one row
ms_shape: 4           # M
bs_shape: 16          # B
spacing: 0.5          # in wavelengths: one number, or [IRS, MS, BS]

group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true passes the true H_bs to every method

users: 1              # so many consecutive channels share H_bs
rf_chains: null       # the outputs of a combiner with random phases
combiner_as: null     # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null            # per_setting replaces the pilots by new random phases for each setting
frames: 1             # more than one lets the user move; the K_I settings are spread over them
speed: 0              # in wavelengths a frame: one number, or the users' [lowest, highest]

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
