"""The training loop, its optimiser, devices and checkpoints."""
