"""The state-space model that every method shares."""
