"""The speed of each step beside its peer, in one run on one core.

python -m benchmarks
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

from benchmarks import fit_rows, gw_rows, study_rows
from validation.studies import note, show, verdict


def written(ratio):
    return f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.2g}"


rows = [measure() for measure in (*gw_rows.ROWS, fit_rows.fit_row, study_rows.realization_row)]
show(
    "CPU seconds",
    ["work", "against", "ours", "theirs", "ratio"],
    [
        [row["work"], row["against"], *(f"{row[key]:.2g}" for key in ("ours", "theirs")), written(row["ratio"])]
        for row in rows
    ],
    left=(0, 1),
)
show(
    "Hot kernels, for each element",
    ["kernel", "ns", "operations", "ns at the arithmetic's peak"],
    [[row["kernel"], f"{row['ns']:.0f}", str(row["operations"]), f"{row['peak_ns']:.0f}"] for row in gw_rows.kernels()],
)
growth = study_rows.fit_growth()
note("A fit on 3g: " + ", ".join(f"{key} {value:.3g}" for key, value in growth.items()))
checks = {
    f"{row['work']}: a ratio of {written(row['must'])} or more (the aim is {written(row['aim'])})": row["ratio"]
    >= row["must"]
    for row in rows
}
raise SystemExit(verdict(checks | {"a fit's cost grows no faster than N log N": growth["ratio"] <= growth["allowed"]}))
