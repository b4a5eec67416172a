"""Thin drivers that take data as users hold it."""
