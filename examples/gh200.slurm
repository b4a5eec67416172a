#!/bin/bash
# The paper's preset on four GH200 nodes. This script has not been run on a GPU.
# Submit it from a checkout on a shared file system, after: pip install ".[cuda]"
#SBATCH --job-name=prsmoother
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=1
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

config=configs/nonlinear.py:paper
if [ ! -e train.nc ]; then  # 160 GB, with the true states, which fit never reads.
    srun --nodes=1 --ntasks=1 prsmoother simulate --config=$config --windows=10000000 --seed=1 --out=train.nc
fi

# A requeued job resumes from the last checkpoint.
srun --kill-on-bad-exit prsmoother fit --distributed --config=$config --data=train.nc --run=runs/paper
