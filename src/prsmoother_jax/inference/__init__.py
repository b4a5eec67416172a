"""Objectives, posterior draws and refinement."""
