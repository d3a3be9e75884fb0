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
settings: signs
pilots: qpsk
direct_db: null    # rescales the file's H_direct to this power over that through the surface
users: 1           # so many channels at a time share the file's one H_bs
rf_chains: null
phase_error_deg: 0 # a file has one surface, so its element errors are the same in every run
amplitude_error_db: 0
dead_share: 0
