"""slipmend beside RTKLIB, and how its time and memory grow. Each figure is a ratio of two runs made here and now.

    python benchmarks/speed.py [day] [sets] [vehicle] [fleet] [dask] [memory] [compiling] [stages] [eight_hours]

It needs RTKLIB's rnx2rtkp, the real data in ../shared, and an otherwise idle machine with two cores or more.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
import traceback
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from types import FrameType

import numpy as np
import pyarrow.dataset
from measuring import DATA, run_parts, unpack

from slipmend.formats.pos.read import read_positions
from slipmend.pipelines import api
from slipmend.pipelines.demo.files import write_scenario
from slipmend.schemas.time import from_datetime

STAGES = "read", "stations", "navigate", "repair", "position", "write"
REPEATS = 3
BRUX_ECEF_M = 4027881.4379, 306998.6799, 4919498.9900
M0SE_ECEF_M = 4642432.3075, 1028629.6295, 4236854.3724
BASE_3034_ECEF_M = -3959400.631, 3385704.533, 3667523.111
# Forward and backward, on the systems and the number of frequencies that slipmend takes from the same files.
SHORT_BASELINE = (
    "pos1-posmode=kinematic\npos1-frequency=l1+l2+l5\npos1-soltype=combined\npos1-navsys=25\npos1-elmask=10\n"
    "pos2-armode=fix-and-hold\nout-solformat=xyz\n"
)
VALLEY_OPTIONS = ["-p", "2", "-f", "3", "-sys", "C", "-c"]

# A process's peak memory starts from its parent's, so a small one stands between.
_MEASURE = """
import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]))
"""


@dataclass(frozen=True, order=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: float  # of the largest process


def measure(folder: Path, *words: object) -> Cost:
    started_s = time.perf_counter()
    command = [sys.executable, "-S", "-c", _MEASURE, *map(str, words)]
    printed = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    return Cost(time.perf_counter() - started_s, *json.loads(printed))


def in_turn(folder: Path, *commands: list[object]) -> list[Cost]:
    """The quickest run of each. They take turns, so that a slow spell of the machine does not fall on one alone."""
    rounds = [[measure(folder, *command) for command in commands] for _ in range(REPEATS)]
    return [min(costs) for costs in zip(*rounds, strict=True)]


def slipmend(job: str, *flags: object) -> list[object]:
    return [
        sys.executable,
        "-m",
        "slipmend",
        "run",
        job,
        "--out",
        "out",
        "--outputs",
        "slips,trajectory",
        *flags,
    ]


def rtklib(base_ecef_m: object, *files: str) -> list[object]:
    return ["rnx2rtkp", "-k", "rtklib.conf", "-r", *np.asarray(base_ecef_m).tolist(), "-o", "rtklib.pos", *files]


def errors_cm(folder: Path, truth_at: object) -> tuple[float, float]:
    """3-D RMS of slipmend's trajectory and of RTKLIB's. `truth_at` gives the true positions at times."""
    ours, theirs = (
        pyarrow.dataset.dataset(folder / "out/trajectory", format="arrow").to_table(),
        read_positions(str(folder / "rtklib.pos")),
    )
    tracks = (
        (from_datetime(ours["time"].to_numpy()), np.column_stack([ours[axis] for axis in ("x_m", "y_m", "z_m")])),
        (theirs.time_ns, theirs.position_ecef_m),
    )
    first, second = (100 * np.sqrt(((ecef_m - truth_at(time_ns)) ** 2).sum(1).mean()) for time_ns, ecef_m in tracks)
    return first, second


def side_by_side(title: str, ours: Cost, theirs: Cost, errors: tuple[float, float], target: float) -> None:
    print(f"{title}: {ours.wall_s / theirs.wall_s:.2f} x RTKLIB's time (target {target:.2f})")
    for name, cost, error_cm in zip(("slipmend", "RTKLIB"), (ours, theirs), errors, strict=True):
        print(
            f"  {name:9} {cost.wall_s:6.2f} s, CPU {cost.cpu_s:6.2f} s, {cost.peak_mb:4.0f} MB, {error_cm:.1f} cm RMS"
        )


def day(folder: Path) -> None:
    unpack("europe", folder)
    files = "brux0050.16o", "m0se0050.16o", "tlsg0050.16p", "igs18782.sp3"
    ours, theirs = in_turn(folder, slipmend("one-reference.toml", "--systems", "G"), rtklib(M0SE_ECEF_M, *files))
    side_by_side("24 h at 30 s, 1,168 km, GPS", ours, theirs, errors_cm(folder, lambda _: BRUX_ECEF_M), 0.5)


def sets(folder: Path) -> None:
    """Each set with its own RTKLIB options. Start-up is the cost of a job with next to no data."""
    write_scenario(folder, vehicles=1, duration_s=20, gaps=(), grade=None, systems="G")
    start_up_s = in_turn(folder, slipmend("job.toml"))[0].cpu_s
    print(f"CPU time over RTKLIB's: the whole process, and without its start-up of {start_up_s:.2f} s (target 1.00)")
    for name in sorted(path.parent.name for path in DATA.glob("*/rtklib.conf") if path.parent.name != "europe"):
        (own := folder / name).mkdir()
        unpack(name, own)
        job = tomllib.loads((own / "job.toml").read_text())
        files = [
            *job["vehicle"][0]["observations"],
            *(job["reference"][0]["observations"] if "reference" in job else ()),
        ]
        files += [path.name for pattern in job["orbits"] for path in sorted(own.glob(pattern))]
        options = VALLEY_OPTIONS if name == "valley-beidou" else ["-k", "rtklib.conf"]
        ours, theirs = in_turn(own, slipmend("job.toml"), ["rnx2rtkp", *options, "-o", "rtklib.pos", *files])
        lines = (own / "rtklib.pos").read_text().splitlines() if (own / "rtklib.pos").exists() else []
        if not (solved := sum(not line.startswith("%") for line in lines)):
            print(f"  {name:20} slipmend {ours.cpu_s:.1f} s; RTKLIB solves nothing")
            continue
        ratios = f"{ours.cpu_s / theirs.cpu_s:6.2f} {max(ours.cpu_s - start_up_s, 0) / theirs.cpu_s:6.2f}"
        costs = f"{ours.cpu_s:.1f} s, {ours.peak_mb:.0f} MB; RTKLIB {theirs.cpu_s:.2f} s for {solved:,} positions"
        print(f"  {name:20} {ratios}   slipmend {costs}")


def fleet_job(folder: Path, vehicles: int) -> str:
    if not (folder / "job.toml").exists():
        unpack("drive-multi", folder)
    shared, van = (folder / "job.toml").read_text().split("[[vehicle]]")
    entries = (f"[[vehicle]]{van}\n".replace('"van"', f'"van{number}"') for number in range(vehicles))
    (folder / f"{vehicles}.toml").write_text(shared + "".join(entries))
    return f"{vehicles}.toml"


def vehicle(folder: Path) -> None:
    fleets = [slipmend(fleet_job(folder, count), "--workers", 1) for count in (2, 6)]
    (folder / "rtklib.conf").write_text(SHORT_BASELINE)
    few, many, theirs = in_turn(folder, *fleets, rtklib(BASE_3034_ECEF_M, "rover.rnx", "base.rnx", "orbits.nav"))
    each_s = (many.cpu_s - few.cpu_s) / 4
    print(f"One more drive-multi with its IMU: {each_s / theirs.cpu_s:.2f} x RTKLIB's CPU time without (target 0.40)")
    print(f"  slipmend {each_s:.3f} s, RTKLIB {theirs.cpu_s:.3f} s")


def fleet(folder: Path) -> None:
    few, many = (measure(folder, *slipmend(fleet_job(folder, count))) for count in (10, 50))
    print(f"10 to 50 vehicles: {many.cpu_s / few.cpu_s:.1f} x CPU time, {many.peak_mb / few.peak_mb:.2f} x memory")
    print(f"  {few.cpu_s:.1f} to {many.cpu_s:.1f} s, {few.peak_mb:.0f} to {many.peak_mb:.0f} MB")


def dask(folder: Path) -> None:
    from distributed import LocalCluster

    costs = []
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
            options = "--runner=DaskRunner", f"--dask_client_address={cluster.scheduler_address}"
            measure(folder, *slipmend(fleet_job(folder, 6), *options))  # The workers load Beam and kernels.
            costs.append(measure(folder, *slipmend(fleet_job(folder, 40), *options)))
    one, two = costs
    print(f"40 vehicles on two Dask workers: {one.wall_s / two.wall_s:.2f} x the speed on one (target 1.7)")
    print(f"  {one.wall_s:.1f} to {two.wall_s:.1f} s; the launcher takes {two.cpu_s:.1f} s and {two.peak_mb:.0f} MB")
    jobs = [slipmend(fleet_job(folder, 5), "--workers", 1, "--out", name) for name in ("first", "second")]
    alone = measure(folder, *jobs[0])
    with ThreadPoolExecutor() as pool:
        together = max(pool.map(lambda job: measure(folder, *job), jobs))
    print(f"  Two independent jobs at once gain {2 * alone.wall_s / together.wall_s:.2f} x on this machine")


def memory(folder: Path, hours: tuple[float, float] = (0.2, 2)) -> None:
    costs, rates = [], {"interval_s": 0.1, "station_interval_s": 1.0, "imu_rate_hz": 400}
    for length_h in hours:
        write_scenario(folder, vehicles=1, duration_s=length_h * 3600, gaps=(), baseline_km=5, **rates)
        job = folder / "job.toml"
        job.write_text("\n\n".join(part for part in job.read_text().split("\n\n") if "WEST" not in part))
        costs.append(measure(folder, *slipmend("job.toml", "--rate", 400, "--export", "csv")))
    short, long = costs
    print(f"{hours[0]:g} to {hours[1]:g} h of 10 Hz GNSS and a 400 Hz IMU, as CSV at 400 Hz: ", end="")
    print(f"{long.peak_mb / short.peak_mb:.2f} x the memory (target 1.5)")
    print(f"  {short.peak_mb:.0f} to {long.peak_mb:.0f} MB, {short.cpu_s:.0f} to {long.cpu_s:.0f} s of CPU")


def eight_hours(folder: Path) -> None:
    """Only when named: it takes a quarter of an hour, 10 GB of disk, and 8 GB to simulate. The target is 1 GB."""
    memory(folder, (0.8, 8))


def compiling(folder: Path) -> None:
    for name in ("car", "drive-multi"):
        command = ["env", f"NUMBA_CACHE_DIR={folder / name}", *slipmend(str(DATA / name / "job.toml"))]
        cold, warm = measure(folder, *command), measure(folder, *command)
        print(f"Compiling in the first run of {name}: {cold.wall_s - warm.wall_s:.0f} s (target 15), ", end="")
        print(f"{cold.cpu_s - warm.cpu_s:.0f} s of CPU")


def stages(folder: Path) -> None:
    """Processor time by stage, for a day's cost on a cluster. Each tick goes to the innermost stage on the stack."""
    job, shares = write_scenario(folder, vehicles=1, duration_s=2 * 3600).job, Counter[str]()
    api.run(job, folder / "out")  # This loads the kernels.

    def tick(_: int, frame: FrameType | None) -> None:
        paths = (Path(outer.f_code.co_filename) for outer, _ in traceback.walk_stack(frame))
        stage = next((path.stem for path in paths if path.parent.name == "transforms" and path.stem in STAGES), "other")
        shares[stage] += time.process_time() - started_s - shares.total()

    signal.signal(signal.SIGALRM, tick)
    started_s = time.process_time()
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    api.run(job, folder / "out")
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(f"An hour of a van and its two references, all outputs: {shares.total() / 2:.2f} s of CPU")
    print("  " + ", ".join(f"{stage} {cpu_s / 2:.2f}" for stage, cpu_s in shares.most_common()))
    files = folder.glob("van1*"), (folder / "out").rglob("van1.*")
    print(
        "  the van's files: {:.0f} MB in, {:.0f} MB out".format(
            *(sum(map(os.path.getsize, each)) / 2e6 for each in files)
        )
    )


def in_a_new_folder(part: Callable[[Path], None]) -> Callable[[], None]:
    @wraps(part)
    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))

    return run


if __name__ == "__main__":
    if not DATA.exists() or not shutil.which("rnx2rtkp"):
        print("Skipped: this needs ../shared/data and RTKLIB's rnx2rtkp.")
        sys.exit()
    in_a_new_folder(lambda folder: measure(folder, *slipmend(str(DATA / "drive-multi/job.toml"))))()
    parts = day, sets, vehicle, fleet, dask, memory, compiling, stages, *[eight_hours] * ("eight_hours" in sys.argv)
    run_parts(*map(in_a_new_folder, parts))
