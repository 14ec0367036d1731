"""`cifair fit`, search included, as a user runs it: time and peak memory on large CSV files."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from datamodules import SCM


def run(label: str, out: Path, *arguments: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "cifair_cli", "fit", *arguments, "--out", str(out)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"{label} failed")
    seconds = time.perf_counter() - start
    print(f"{label}: {seconds:.0f} s, {usage.ru_maxrss / 2**20:.2f} GB", flush=True)
    return seconds


def main() -> None:
    scm = SCM.random(10, seed=3)
    flags = ["--target", "y", "--sensitive", ",".join(scm.sensitive)]
    flags += [f"--cluster={name}={','.join(columns)}" for name, columns in scm.clusters.items()]
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), []
        for rows in (100_000, 1_000_000):
            scm.sample(rows).to_csv(folder / "table.csv", index=False, float_format="%.6f")
            seconds.append(run(f"{rows:,} rows, 30 columns", folder / str(rows), str(folder / "table.csv"), *flags))
        print(f"Ten times the rows take {seconds[1] / seconds[0]:.1f} times as long")


if __name__ == "__main__":
    main()
