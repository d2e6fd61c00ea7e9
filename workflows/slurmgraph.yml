# Slurm, with all the jobs submitted at once and held by their dependencies.
#   hcica INPUT OUTPUT group --formula ... --use-plugin workflows/slurmgraph.yml
# Each job asks for its own CPUs, memory and time. See docs/running.md.
plugin: SLURMGraph
plugin_args:
  sbatch_args: ""  # added to every job, for example "--partition=normal --account=mylab"
  wait: true       # false: submit and return; run the same command again when the jobs have ended
  time_scale: 1    # multiplies each job's time limit
  mem_scale: 1     # multiplies each job's memory
