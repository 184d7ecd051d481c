#!/usr/bin/env bash
#SBATCH --job-name=siren-headline-years
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#PBS -N siren-headline-years
#PBS -l select=1:ncpus=4:mem=8GB
#PBS -l walltime=04:00:00
#PBS -V
#
# The years until H0 reaches 2% and 1%, with Fermi's monitor and Rubin's search. Start it as headline.sh.
# That a third of the bursts get a redshift of their own is an assumption.
set -euo pipefail
cd "${PBS_O_WORKDIR:-.}"
PATH=$PATH:$PWD/.venv/bin
extra=("cluster.workers=${SLURM_CPUS_PER_TASK:-${NCPUS:-null}}" "$@")

forecast() {
    siren-dist "$@" experiment=forecast merger_rate=100 monitor=fermi_gbm follow_up.burst_redshift_share=0.33 \
        fit.effective_samples=600 realizations=25 "${extra[@]}"
}

# A network, and its spans in years: for bursts alone, and for both channels. They bracket 2% and 1%.
years() {
    forecast network="$1" counterpart=structured em_models=structured "forecast.years=$2" \
        "store=results/headline_years/$1/bursts.zarr"
    forecast -m mergers=bright,counted network="$1" counterpart=structured+kilonova em_models=structured+kilonova \
        telescope=rubin "forecast.years=$3" "hydra.sweep.dir=results/headline_years/$1/both"
}

years o5 '[200,1000,5000]' '[10,40,160]'
years a_sharp '[20,150,800]' '[2,8,32]'
years et_2l '[1,8,50]' '[0.12,0.6,2.5]'
