# @package _global_
# Learn one installation's link from the surface to the base station, and its elements' gains, from
# data.path, a file of its users' measurements.
defaults:
  - override /data: pilots

model: {kind: site}
