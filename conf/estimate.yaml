defaults:
  - hydra_settings
  - _self_

input: null        # a .mat or .npz file that holds Y, X, Theta and perhaps noise_var
output: null       # a .mat or .npz file for H, noise_var, predicted_nmse and the paths
picture: null      # a .png, .pdf or .svg file for the first channel's angular power
names: {}          # other variable names, as in names.Y=rx
method: auto       # a name or a checkpoint
options: {}        # the method's own, as in options.grid=32
irs_shape: null    # [rows, columns] for a planar array
ms_shape: null
bs_shape: null
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS]
