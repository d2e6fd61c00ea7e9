"""Run a workflow's nodes as jobs on a Slurm cluster. Nothing here is part of the Python API."""
