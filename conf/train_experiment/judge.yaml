# @package _global_
# The referee of `auto`. Each step draws a random scenario, and runs every candidate on its links.
model: {kind: judge}
fit: {steps: 3200}
