"""Posteriors of states and parameters that need no network."""
