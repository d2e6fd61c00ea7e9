# Slurm, a job for each stage, submitted when its inputs are ready. The command must stay running.
#   hcica INPUT OUTPUT group --formula ... --use-plugin workflows/slurm.yml
# Each job asks for its own CPUs, memory and time. See docs/running.md.
plugin: SLURM
plugin_args:
  sbatch_args: ""  # added to every job, for example "--partition=normal --account=mylab"
  max_jobs: 200    # in the queue at once
  time_scale: 1    # multiplies each job's time limit
  mem_scale: 1     # multiplies each job's memory
