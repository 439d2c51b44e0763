"""How long ten million observations take to read, and how much memory.

Run `python benchmarks/reading.py`.
"""

import resource
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import seconds

import jaxqd as qd

if __name__ == "__main__":
    claims = pd.Series(np.random.default_rng(0).poisson(2, 10**7), name="claims")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "claims.csv"
        for job, has_id in [("One column", False), ("With a column of ids", True)]:
            claims.to_csv(path, index=has_id)
            time = seconds(lambda: qd.read_counts(path))
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"| {job} | {time:.1f} s | {peak:.1f} GiB |", flush=True)
