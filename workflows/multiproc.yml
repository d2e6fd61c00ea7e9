# One machine: hcica INPUT OUTPUT group --formula ... --use-plugin workflows/multiproc.yml
# --nprocs and --mem-mb override these numbers. Without either, the whole machine is used.
plugin: MultiProc
plugin_args:
  n_procs: 2    # threads at once
  memory_gb: 4  # memory at once
