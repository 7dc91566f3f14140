"""Run a set of benchmarks, each in a process of its own: python -m benchmarks speed|studies."""

import subprocess
import sys

SETS = {
    "speed": [
        "waits headline others",
        "likelihood gradient fit",
        "kernels",
        "limits template",
    ],
    "studies": [
        "waits others_on_the_release",
        "rivals",
        "likelihood scale",
        "focusing build",
        "operators",
        "forecasts speed",
        "toys speed",
        "particles",
        "readers",
        "reconstruction",
        "trust",
        "calibration",
        "limits counting coverage halo_free_coverage directions",
        "gaps",
        "cresst",
        "damic",
        "quenching",
        "neutrinos",
        "binned",
        "responses",
        "detector",
        "focusing peak",
        "forecasts accuracy gradients mean_cosine isotropy gas_mixture modes",
        "toys errors significance counting_limits directional_limits bands",
        "convergence",
        "inversions",
    ],
}

if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in SETS:
        sys.exit(__doc__)
    commands = SETS[sys.argv[1]]
    failed = [one for one in commands if subprocess.call([sys.executable, "-m", *f"benchmarks.{one}".split()])]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
