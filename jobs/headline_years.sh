#!/usr/bin/env bash
#SBATCH --job-name=siren-headline-years
#SBATCH --cpus-per-task=4
#SBATCH --mem=12G
#SBATCH --time=04:00:00
#PBS -N siren-headline-years
#PBS -l select=1:ncpus=4:mem=12GB
#PBS -l walltime=04:00:00
#PBS -V
#
# H0 against the calendar on the planned timeline: from bright sirens at the lowest, the middle and the highest of the
# measured merger rates, and from black holes. Start it as headline.sh. analysis/headline_years.py reads its stores.
set -euo pipefail
cd "${PBS_O_WORKDIR:-.}"
PATH=$PATH:$PWD/.venv/bin
forecast=(experiment=forecast 'forecast.years=[3.5,6,8,9,11]' "cluster.workers=${SLURM_CPUS_PER_TASK:-${NCPUS:-null}}")
for rate in 15 59 155; do
    siren-dist "${forecast[@]}" survey=planned counterpart=structured+kilonova em_models=structured+kilonova \
        merger_rate=$rate fit.effective_samples=4000 fit.draws=8000 realizations=20 \
        store=results/headline_years/bright_$rate.zarr "$@"
done
siren-dist "${forecast[@]}" survey=jobs/planned_loudest.yaml sources=bbh fit.draws=8000 realizations=4 \
    store=results/headline_years/black_holes.zarr "$@"
