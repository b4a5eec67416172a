"""Devices, batching, precision and progress."""
