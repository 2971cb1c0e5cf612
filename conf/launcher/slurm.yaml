# Submit fits or search trials to a Slurm cluster, as a job array
name: slurm
workers: null  # The most jobs that run at once. Null leaves that to Slurm.
threads: 1     # CPUs for each job.
gpus: 0        # GPUs for each job.
partition: null
account: null
timeout_min: 60
mem_gb: null
max_array_size: 1000
sbatch: {}     # Any other sbatch options, as in {qos: long}.
