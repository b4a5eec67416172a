"""The loop that fits the networks."""
