# @package _global_
# The judge of `auto`. Each step draws a random scenario, and runs both shipped networks on it.
model: {kind: judge}
fit: {steps: 1440}
