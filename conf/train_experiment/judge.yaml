# @package _global_
# The judge of `auto`. Each step draws a random scenario, and runs both shipped networks on it.
# The shipped one had a second run: fit.start=judge fit.steps=360 fit.learning_rate=0.0001 seed=1
model: {kind: judge}
fit: {steps: 1440}
