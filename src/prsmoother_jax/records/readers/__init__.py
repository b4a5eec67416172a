"""One reader for each format. Each yields tables or variables, and decides nothing else."""
