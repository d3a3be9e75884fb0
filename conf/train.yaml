defaults:
  - hydra_settings
  - data: synthetic
  - _self_
  - train_experiment: null   # experiment=unfolded on the command line

model:
  kind: grid                 # grid, paths, spectra, cnn, judge, site, or module:Class for your own
  layers: 10                 # iterations, unfolded
  rule: svd                  # svd, am, sweep, fixed-point, or module:name for your own
  init: matched              # matched or ones
  learnable: [damping, adaptive]   # some of damping, noise, adaptive, pairs, coupling; for spectra,
                             # of damping, noise, forecast, and all if you leave it
  tied: false                # one set of parameters for all layers
  readout: mean              # mean or rank-one
  grid: 18                   # one size, [IRS, MS, BS] or fine
  width: 16                  # the feature maps of a cnn
  options: {}                # the arguments of your own rule or network

fit:
  steps: 300                 # of the optimiser
  batch_size: 16             # channels in a step, for each process
  learning_rate: 0.02        # unless you set it: a tenth with a start, and less for cnn and judge
  tail: 0.1                  # 0 to 1: extra weight on failed channels
  snr_db: [0, 30]            # the range from which each channel's is drawn
  K_I: null                  # a list to take in turn, in place of data.K_I
  mix: null                  # changes to data to take in turn, as in [{irs_shape:64},{K_I:8}]
  chosen: 0                  # how many of the last settings are chosen from the earlier ones
  withhold_noise: 0.0        # the share of batches that must estimate their noise variance
  learn_design: false        # train X and Theta too
  start: null                # a shipped model or a checkpoint to fine-tune; it supplies `model`
  forecast_batches: 0        # further batches, to which spectrum layers fit only their forecast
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
