"""Running a graph on Slurm. Internal."""
