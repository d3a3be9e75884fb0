defaults:
  - hydra_settings
  - _self_

# What is read. Y is the received signal, and Theta holds K_I settings of the surface's L elements.
# The user (MS) sends K_P pilot symbols from M antennas. The base station (BS) has B antennas, or R
# outputs of a combiner. n counts the channels.
input: null         # The path of a .mat, .npz, .pt, HDF5 or CSV file, or of a folder of .npy, CSV
                    # or Touchstone files. Beside Y and Theta it may hold X (the pilots as sent),
                    # noise_var, weights, times, frequencies and W (a combiner at the BS).
names: {}           # Give your own name for a variable, as in names.Y=rx, or a CSV file that holds
                    # it, as in names.Theta=settings.csv. To leave one out, say names.W=null.
                    # Columns of text can be given with their form: names.Y=db:2+degrees:3, or
                    # names.Theta=hex2:Pattern for hexadecimal words with 2 bits an element.
axes: {}            # Name a variable's axes if a message asks for that, as in axes.Y=[B,K_I,n].
theta_as: null      # Say bits, states, degrees or radians if Theta is a code. Say coefficients if
                    # it holds the reflections themselves, but looks like a code. Say matrices if
                    # the elements are wired in groups of G, and Theta is L x G x K_I or L x L x K_I.
x_as: null          # Say per_setting if the pilots change with the setting. X is then
                    # M x K_P x K_I in a .mat file, and K_I x M x K_P in the other formats.
combiner_as: null   # Say per_setting if the combiner changes with the setting. W is then
                    # R x B x K_I in a .mat file, and K_I x R x B in the other formats.
y_as: null          # Say amplitude, power or db if Y was recorded without its phase.
drift: null         # Say phase if the radio's phase changes from one setting to the next. Say gain
                    # if its amplitude changes too.
weights: null       # Say finite to leave out each setting that holds NaN. Or give a weight for each
                    # setting, as in [1,1,0,1]: 0 leaves it out, and 2 means half the noise power.
times: null         # Say true if the user moves and the input holds each setting's time, or give
                    # its name as names.times. H is then the channel at the latest time.
band: null          # Give [low,high] in Hz to use only those of the input's frequencies.

# The link
irs_shape: null     # Give [rows,columns] for a planar surface. Its elements are numbered row after
                    # row. With null, the elements lie on a line.
ms_shape: null      # This is the same for the antennas of the MS.
bs_shape: null      # This is the same for the antennas of the BS.
spacing: 0.5        # The distance between elements, in wavelengths. Give one number, or [IRS,MS,BS].
                    # A pair is between rows and between columns: [[0.36,0.45],0.5,0.5].
direct: null        # Say true or false if you know whether some signal passes by the surface.
near_field: null    # Say true if a station is so near that the wavefronts are curved. Where this or
                    # direct is null, the method auto decides from the data.
shared_link: false  # Say true if all channels in the file share the link from the surface to the BS.

# Other surfaces, and noise that is not white. For the positions, mutual_coupling, H_bs and
# noise_cov, say true to read the input's variable of that name. Or name another variable, a file,
# or both, as in H_bs=link.mat:G. With null, the array is not read.
irs_positions: null # A row of up to 3 coordinates for each element, in wavelengths, in place of
                    # irs_shape. In a CSV file, title the columns x, y and z.
ms_positions: null  # The positions of the MS's antennas, in place of ms_shape.
bs_positions: null  # The positions of the BS's antennas, in place of bs_shape.
mutual_coupling: null # The elements' scattering matrix, L x L. Theta then holds the loads'
                    # coefficients. A Touchstone file is read at the pilots' carrier, or at the
                    # frequency that you add, as in mutual_coupling=surface.s64p:28GHz.
H_bs: null          # The link from the surface to the BS, B x L, if you know it.
noise_cov: null     # The covariance of the noise and of any steady interference across the BS's
                    # antennas, before any combiner. It is B x B, and its scale does not matter.
irs_panels: null    # For a surface of several panels, give each one's shape, or the variable or
                    # file of its positions, as in [[8,8],[6,12],ring.csv].

# The method
method: auto        # The name of a method, or the path of a checkpoint or of a learned site.
options: {}         # The method's own options, as in options.grid=32.

# What is written
output: null        # The path of a .mat or .npz file for the channel H and all else that is found.
setting: null       # The path of a .csv file for the setting that gives the most received power. It
                    # has one row for each channel, in the same code as Theta. A setting that is a
                    # matrix has L rows.
next_settings: null # The path of a .csv file for the settings that would tell the most if they were
                    # sent next. It has count rows for each channel, in the same code as Theta.
count: 8            # The number of those settings.
bits: null          # The number of bits of each element, for both files. With null, it is that of
                    # Theta's bits or states. If Theta has neither, any phase is allowed.
summary: false      # Say true to print which candidates the method auto ran, and their weights.
picture: null       # The path of a .png, .pdf or .svg file for a picture of the first channel.
