# Folds or sweep trials as a Slurm job array
name: slurm
workers: null  # jobs running at once; null leaves it to Slurm
threads: 1     # CPUs for each job
gpus: 0        # for each job
partition: null
account: null
timeout_min: 60
mem_gb: null
max_array_size: 1000
sbatch: {}     # any other sbatch options, as in {qos: long}
