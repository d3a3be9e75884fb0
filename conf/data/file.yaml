# Your own H_bs and H_ms, with pilots simulated over them.
path: null         # a .mat or .npz file
names: {}          # other variable names, as in {H_bs: G}
split: all         # all, or the train, validation or test channels of a training run
K_I: 10
K_P: 6
design: null
irs_shape: null    # [rows, columns] for a planar array
ms_shape: null
bs_shape: null
spacing: 0.5
