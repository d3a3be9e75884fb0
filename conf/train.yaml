defaults:
  - hydra_settings
  - data: synthetic
  - _self_
  - train_experiment: null   # experiment=unfolded on the command line

model:
  kind: grid                 # grid (the paper's KroSBL), paths (plane waves off the grid), spectra
                             # (angular power spectra of both links), cnn, judge (the referee that
                             # weighs auto's candidates), site (the calibration of one
                             # installation), or module:Class for your own
  layers: 10                 # the number of unfolded iterations
  rule: svd                  # the M-step: svd, am, sweep, fixed-point, or module:name for your own
  init: matched              # the first variances: matched (to the received power) or ones
  learnable: [damping, adaptive]   # some of damping (the M-step's step size), noise (a factor on
                             # the noise variance), adaptive (a small network that adjusts the
                             # M-step), pairs (that network with more features) and coupling (of
                             # neighbouring grid points). Spectra take damping, noise and forecast
                             # (the predicted NMSE), and learn all three by default
  tied: false                # one set of parameters for all layers
  readout: mean              # mean (the posterior mean) or rank-one (the nearest outer product)
  grid: 18                   # the grid's points: one number, [IRS, MS, BS], or fine
  width: 16                  # the feature maps of a cnn
  options: {}                # the arguments of your own rule or network

fit:
  steps: 300                 # of the optimiser
  batch_size: 16             # channels in a step, for each process
  learning_rate: 0.02        # unless you set it, it is 0.002 for cnn and 0.005 for judge. With a
                             # start it is divided by 10, and without one it is 0.007 for grid
  tail: 0.1                  # 0 to 1: a larger value gives large errors more weight, and 0
                             # minimises the log NMSE
  snr_db: [0, 30]            # the range from which each channel's SNR is drawn
  K_I: null                  # numbers of settings that the batches cycle through, in place of
                             # data.K_I
  mix: null                  # changes to data that the batches cycle through, as in
                             # [{irs_shape:64},{K_I:8}]
  chosen: 0                  # how many of the last settings are not random, but chosen from the
                             # measurements under the earlier ones
  withhold_noise: 0.0        # the fraction of batches in which the noise variance is not given
  learn_design: false        # also train the pilots X and the surface's settings Theta
  start: null                # a shipped model or a checkpoint to fine-tune; it supplies `model`
  forecast_batches: 0        # further batches, on which spectrum layers train only their predicted
                             # NMSE
  held_out: 128              # channels for validation, and as many for the test
  validate_every: 50         # steps between validations, which save the checkpoints

trainer:
  accelerator: cpu           # or gpu, which needs CUDA; auto takes such a GPU if there is one
  devices: 1                 # processes on each node
  num_nodes: 1               # more need srun or torchrun
  strategy: auto             # ddp for several processes
  precision: 64-true         # or 32-true

seed: 0                      # of the training batches
output: null                 # the run's folder; runs/train/<time> if null
resume: null                 # the folder of a stopped run
