#!/bin/bash
# From the repository, with its environment active and on a file system that the nodes share:
#
#   sbatch recipes/accelerate/train.slurm recipes/byt5_icelandic.py --clean books/
#
# A job that is requeued, or submitted again, resumes from its last checkpoint.
#
#SBATCH --job-name=hf-ocrpost
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

hosts=($(scontrol show hostnames "$SLURM_JOB_NODELIST"))

# The single quotes leave SLURM_NODEID to be read on each node.
srun --kill-on-bad-exit bash -c 'exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' launch \
    --config_file "${CONFIG:-recipes/accelerate/ddp.yaml}" \
    --num_machines "$SLURM_NNODES" \
    --num_processes "$((SLURM_NNODES * SLURM_GPUS_ON_NODE))" \
    --main_process_ip "${hosts[0]}" \
    --main_process_port "${PORT:-$((20000 + SLURM_JOB_ID % 10000))}" \
    "$@"
