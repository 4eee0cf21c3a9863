"""Measures each system through the proxy: `compare.py DIRECT_URL PROXY_URL [SYSTEM...]`."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from systems import BUCKET, SYSTEMS

SIZES = {"1 MB": 1000, "200 MB": 200_000}
SAMPLES = 9
SYSTEMS_FILE = Path(__file__).resolve().with_name("systems.py")


def environment(endpoint: str, name: str) -> dict[str, str]:
    """This process's variables, with every system pointed at `endpoint`."""
    replica = f"s3://{BUCKET}/litestream/{name}?endpoint={endpoint}&region=us-east-1&force-path-style=true"
    endpoints = {"AWS_ENDPOINT_URL": endpoint, "AWS_ENDPOINT": endpoint}
    return {**os.environ, **endpoints, "LITESTREAM_REPLICA_URL": replica, "LITESTREAM_LOG_LEVEL": "ERROR"}


def run(endpoint: str, system: str, step: str, name: str, argument: str) -> Any:
    """Runs one step of `systems.py` in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*os.environ["PEERS_PYTHON"].split(), "-B", str(SYSTEMS_FILE), system, step, name, argument]
        subprocess.run(command, cwd=folder, env=environment(endpoint, name), check=True, timeout=600)
        return json.loads(Path(folder, "answer.json").read_text())


def round_trip(proxy: str) -> float:
    """Prints `dormouse bench`'s wake and commit rows here, and gives its bare PUT's milliseconds."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["dormouse", "bench", "wake", "commit", "--store", f"s3://{BUCKET}", "--out", folder]
        subprocess.run(command, env=environment(proxy, ""), check=True)
        rows = json.loads(Path(folder, "results.json").read_text())["rows"]
    return float(next(row for row in rows if row["work"] == "commit, one client")["baseline"]["value"])


def measure(direct: str, proxy: str, system: str) -> list[float | None]:
    """The median milliseconds to a cold first row at each size, and then those of a durable commit."""
    medians: list[float | None] = []
    for rows in SIZES.values():
        address = run(direct, system, "seed", f"rows{rows}", str(rows))
        medians.append(median(run(proxy, system, "read", f"rows{rows}", address) for _ in range(SAMPLES)))
    commits = run(proxy, system, "commit", "busy", run(direct, system, "seed", "busy", "1000"))
    return [*medians, median(commits) if commits else None]


def main(direct: str, proxy: str, *systems: str) -> None:
    """Prints the table, in Markdown."""
    trip = round_trip(proxy)
    print(f"\nL, a bare PUT, is {trip:.1f} ms.\n")
    print("| |", " | ".join(f"cold first row, {size}" for size in SIZES), "| durable commit |")
    print("|---|--:|--:|--:|", flush=True)
    for system in systems or SYSTEMS:
        times = measure(direct, proxy, system)
        cells = [f"{took:.1f} ms, {took / trip:.2f} L" if took else "has none" for took in times]
        print(f"| {system} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
