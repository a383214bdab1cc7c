"""Print the peak GiB of one estimate of an experiment. `benchmarks.experiments` runs it."""

import sys

from benchmarks import report
from benchmarks.experiments import learned

if __name__ == "__main__":
    learned(sys.argv[1], float(sys.argv[2]))[0].information.matrix.block_until_ready()
    print(report.peak_host_bytes() / 2**30)
