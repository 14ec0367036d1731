"""The command's time beside that of another commit, in one run: `python -m benchmarks.against COMMIT`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from datamodules import loans

ROOT = Path(__file__).parents[1]


def many_sets(folder: Path) -> list[str]:
    """The arguments of an audit of 7,000 rows and 50 columns, whose given graph allows 128 sets."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(7000, 48))
    groups = {f"a{k}": (rng.random(7000) < expit(z[:, :21] @ rng.normal(0, 0.15, 21))).astype(int) for k in (1, 2)}
    frame = pd.DataFrame(z).add_prefix("z").assign(**groups, score=z[:, ::4].sum(1) + groups["a1"])
    frame.to_csv(folder / "table.csv", index=False, float_format="%.4f")
    (folder / "graph.txt").write_text("".join(f"c{k} -- A\n" for k in range(7)))
    clusters = [f"--cluster=c{k}=z{3 * k},z{3 * k + 1},z{3 * k + 2}" for k in range(7)]
    roles = ["--prediction=score", "--sensitive=A", "--cluster=A=a1,a2", f"--graph={folder / 'graph.txt'}"]
    return ["audit", str(folder / "table.csv"), *roles, *clusters]


def timed(checkout: Path, arguments: list[str]) -> tuple[float, dict]:
    with tempfile.TemporaryDirectory() as out:
        start, command = time.perf_counter(), [sys.executable, "-m", "cifair_cli", *arguments, "--out", f"{out}/run"]
        subprocess.run(command, cwd=checkout, check=True, capture_output=True)
        return time.perf_counter() - start, json.loads(Path(out, "run", "summary.json").read_bytes())


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        other = Path(name)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=other, check=True)
        loans(3000).to_csv(other / "loans.csv", index=False)
        small = ["audit", str(other / "loans.csv"), "--prediction=household_income", "--sensitive=married"]
        for arguments in (small, ["fit", "adult"], many_sets(other)):
            (now, ours), (then, theirs) = (timed(checkout, arguments) for checkout in (ROOT, other))
            gaps = " and ".join(f"{one.get('test', one)['gap']:.3f}" for one in (ours, theirs))
            print(f"{arguments[0]}, {ours['adjustment_sets']} sets: {now:.1f} s against {then:.1f} s, ", end="")
            print(f"a ratio of {now / then:.2f}; gaps {gaps}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
