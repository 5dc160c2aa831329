# The lowest KL. Tuning holds the whole model on the device; set tune_steps: 0 if it does not fit.
preset: best
