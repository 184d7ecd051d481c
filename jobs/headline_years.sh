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
    siren-dist "$@" experiment=forecast monitor=fermi_gbm follow_up.burst_redshift_share=0.33 \
        fit.effective_samples=600 "${extra[@]}"
}

# A network, its catalogs, and their spans in years: for bursts alone, and for both channels. Time enters only as
# rate x time. Bursts alone would take more than the 1000 years that a forecast allows, so their rate is higher.
years() {
    forecast network="$1" counterpart=structured em_models=structured merger_rate=1000 "forecast.years=$3" \
        "realizations=$2" "store=results/headline_years/$1/bursts.zarr"
    forecast -m mergers=bright,counted network="$1" counterpart=structured+kilonova em_models=structured+kilonova \
        telescope=rubin merger_rate=100 "forecast.years=$4" "realizations=$2" \
        "hydra.sweep.dir=results/headline_years/$1/both"
}

years o5 20 '[5,20,100,600]' '[12,60,260]'
years a_sharp 12 '[1,5,25,130]' '[0.3,1.5,10,55]'
years et_2l 20 '[0.04,0.2,1.2,5.5]' '[0.05,0.35,2.5]'
