# Links of the standard model 3GPP TR 38.901, drawn by Sionna. They need the extra `tr38901`.
source: tr38901
kind: street_nlos     # street_los or street_nlos (UMi, 28 GHz), or office (InH, 3.5 GHz)
K_I: 32               # the number of settings (configurations) of the surface
K_P: 4                # the number of pilot symbols under each setting
settings: two-bit     # signs (±1) or two-bit (±1, ±j), at random; or dft, hadamard or on-off
pilots: dft           # qpsk, at random, or dft
design: null          # a file with one X and one Theta to send for all channels; it sets K_I and
                      # K_P
irs_shape: [16, 16]   # the surface's (IRS) elements: [rows, columns], or L for one row
ms_shape: 4           # M, the antennas of the user (MS), or [rows, columns]
bs_shape: 16          # B, the antennas of the base station (BS), or [rows, columns]
spacing: 0.5          # in wavelengths: one number, or [IRS, MS, BS]

group_size: 1           # G, the elements per wired group; above 1, settings are random unitary blocks
mutual_coupling: null   # the word isotropic, or the L x L scattering matrix as a list of rows
known_station: false    # true gives every method the true H_bs, the link from the surface to the BS

users: 1              # the number of consecutive channels that share H_bs
rf_chains: null       # the number of outputs of a combiner with random phases at the BS
combiner_as: null     # per_setting draws a new combiner for each setting; it needs rf_chains
x_as: null            # per_setting replaces the pilots by new random phases for each setting
frames: 1             # with more than 1, the user moves between frames, and the K_I settings are
                      # spread evenly over them
speed: 0              # in wavelengths per frame: one number, or the users' range [lowest, highest]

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
