"""Run directories, checkpoints and result files."""
