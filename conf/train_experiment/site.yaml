# @package _global_
# Learn a site's BS link and element gains from data.path, a file of its users' pilots.
defaults:
  - override /data: pilots

model: {kind: site}
