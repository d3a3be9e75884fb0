defaults:
  - hydra_settings
  - _self_

input: null         # Y, Theta and perhaps X, noise_var, W (a combiner) and frequencies, in a .mat,
                    # .npz, .pt or HDF5 file, or in a folder of .npy files
output: null        # a .mat or .npz file for H, H_direct, noise_var, predicted_nmse and the paths
picture: null       # a .png, .pdf or .svg file for the first channel's paths and residual
names: {}           # other variable names, as in names.Y=rx; names.W=null leaves one out
axes: {}            # where the sizes leave doubt, as in axes.Y=[B,K_I,n]
theta_as: null      # bits, states, degrees or radians if Theta is a code; coefficients if it is not
method: auto        # a name, a checkpoint or a site's file
options: {}         # the method's own, as in options.grid=32
irs_shape: null     # [rows, columns] for a planar surface, numbered row after row
ms_shape: null      # the same for the mobile station
bs_shape: null      # and for the base station
spacing: 0.5        # in wavelengths: one number, or [IRS, MS, BS], each of which may be a pair
direct: null        # whether there is a direct path; with null, auto decides from the data
near_field: null    # whether wavefronts are curved; with null, auto decides from the data
shared_link: false  # true if all channels in the file share the link from the surface to the BS
