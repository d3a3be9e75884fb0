# Received pilots of many users of one surface, from which krosbl-train experiment=site learns.
path: null         # a file of Y, X and Theta, as krosbl-estimate reads it
names: {}          # other variable names, as in data.names.Y=rx
axes: {}           # where the sizes leave doubt, as in data.axes.Y=[B,K_I,n]
theta_as: null     # bits, states, degrees or radians if Theta is a code
irs_shape: null    # [rows, columns] for a planar surface, numbered row after row
ms_shape: null     # the same for the mobile station
bs_shape: null     # and for the base station
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair
direct: null       # false if there is no direct path, which is otherwise allowed for
near_field: null   # whether wavefronts are curved; null decides from the data
drift: null        # phase if the radio's phase changes between settings; gain if its amplitude too
