"""The peat chain at the size of Kempen et al., on a simulated landscape: 29,000 points and 750,000 cells."""

from pathlib import Path

from benchmarks.harness import bis, ready_job, run_chain, scratch_database
from bis.cli.demo import LOADS
from bis.demo.landscape import Landscape

if __name__ == "__main__":
    with scratch_database():
        Landscape(866).write(Path(), legacy=26_500, new=2_500)
        for command in LOADS:
            bis(command)
        run_chain("The whole chain, with its validation", [ready_job("peat", step) for step in range(1, 10)])
