# @package _global_
# The referee (model.kind=judge), the network with which `auto` weighs its candidate estimates.
# fit.steps counts random scenarios, on each of which every candidate is run.
model: {kind: judge}
fit: {steps: 3200}
