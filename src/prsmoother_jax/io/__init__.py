"""Observation files, records and result files."""
