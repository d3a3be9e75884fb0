# Measurements of many users of one surface, from which krosbl-train experiment=site learns the link
# to the base station and the elements' gains.
path: null         # a file of Y, X and Theta, as krosbl-estimate reads it
names: {}          # the file's names for the variables, as in data.names.Y=rx
axes: {}           # a variable's axes, if their sizes leave doubt, as in data.axes.Y=[B,K_I,n]
theta_as: null     # bits, states, degrees or radians, if Theta does not hold complex reflections
irs_shape: null    # [rows, columns] for a planar surface, numbered row after row
ms_shape: null     # [rows, columns] of the antennas of the user (MS), if they are planar
bs_shape: null     # [rows, columns] of the antennas of the base station (BS), if they are planar
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair
direct: null       # false if there is no direct path, which is otherwise allowed for
near_field: null   # whether wavefronts are curved; null decides from the data
drift: null        # phase if the radio's phase changes between settings, or gain if its amplitude
                   # changes too
