"""The gap experiment on the real drives, and the time that screening and repair take.

    python benchmarks/repair.py [--seed N]

Gaps, slips and scores are those of ../shared/tools/gap_trial.py. The steppers run in this process, without Beam.
"""

import argparse
import importlib.util
import sys
import time
import tomllib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType

from slipmend.formats.imu.read import read_imu
from slipmend.formats.merge import merge_observations
from slipmend.formats.read import read_observations, read_orbits
from slipmend.navigation.gnss.sky import Sky
from slipmend.navigation.inertial.navigator import Navigator
from slipmend.navigation.simulation.receiver import simulate_observations
from slipmend.navigation.simulation.van import simulate_van
from slipmend.navigation.simulation.world import simulate_world
from slipmend.navigation.slips.repairer import Repairer
from slipmend.navigation.slips.screener import Screener
from slipmend.schemas.faults import ignore
from slipmend.schemas.imu import Imu, ImuLayout, ImuSetup
from slipmend.schemas.inertial import Inertial
from slipmend.schemas.observations import Observations
from slipmend.schemas.phases import Fixes, Repaired
from slipmend.schemas.positions import Positions
from slipmend.schemas.products import Products
from slipmend.schemas.settings import Settings
from slipmend.schemas.signals import PROCESSED_SYSTEMS, satellite_name, signal_name
from slipmend.schemas.slips import RESET, Slips
from slipmend.schemas.time import END_NS

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"
# The set, the satellites kept, the words for `slipmend run`, the runs, and the gaps in seconds.
TRIALS = [
    ("drive-multi", None, [], 2, (0, 5, 10, 15, 20, 30)),
    ("drive-multi", None, ["--no-imu"], 2, (5, 30)),
    ("drive-multi", None, ["--method=rounding"], 2, (5, 10, 20, 30)),
    ("drive-gps", None, [], 2, (0, 5, 10, 15, 20, 30)),
    ("drive-gps", None, ["--method=rounding"], 2, (5, 10, 20, 30)),
    ("drive-gps", 5, [], 2, (5, 10)),
    ("drive-gps", 5, ["--no-imu"], 2, (5, 10)),
    ("drive-gps", 5, [], 10, (10, 20)),
    ("drive-gps", 5, ["--no-imu"], 10, (10, 20)),
    ("drive-gps", 4, [], 10, (5, 10)),
    ("drive-gps", 4, ["--no-imu"], 10, (5, 10)),
    ("car", None, [], 2, (5, 10, 15, 20)),
    ("walk", None, [], 5, (5, 10)),
    ("walk", None, ["--no-imu"], 5, (5, 10)),
]
COLUMNS = "trials", "correct", "wrong", "declined", "exact", "planted"
Navigate = Callable[[Fixes], Inertial]


def scoring_script() -> ModuleType:
    spec = importlib.util.spec_from_file_location("gap_trial", SHARED / "tools" / "gap_trial.py")
    assert spec and spec.loader
    module = sys.modules["gap_trial"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def observations_of(path: Path, systems: str = PROCESSED_SYSTEMS) -> Observations:
    return merge_observations(list(read_observations(str(path), systems=systems)))


def no_imu(fixes: Fixes) -> Inertial:
    return Inertial.empty()


def mend_station(observations: Observations, sky: Sky, site_e_m: tuple[float, float, float] | None) -> Repaired:
    screened = Screener(Settings(), stationary=True, site_e_m=site_e_m).step(observations, sky, END_NS, ignore)
    return Repairer(Settings(), stationary=True).step(screened, Inertial.empty(), {}, sky, END_NS, ignore)[1]


def mend_vehicle(
    observations: Observations, sky: Sky, references: dict[str, Repaired], navigate: Navigate, settings: Settings
) -> Slips:
    screened = Screener(settings).step(observations, sky, END_NS, ignore)
    return Repairer(settings).step(screened, navigate(screened.fixes), references, sky, END_NS, ignore)[0]


@cache
def surroundings(name: str) -> tuple[Sky, dict[str, Repaired], Navigate]:
    """All of a set that the experiment leaves as it is."""
    folder = DATA / name
    job = tomllib.loads((folder / "job.toml").read_text())
    sky = Sky(Products(tuple(read_orbits(str(folder / file)) for file in job["orbits"])))
    references = {
        station["id"]: mend_station(
            observations_of(folder / station["observations"][0]), sky, station["position_ecef_m"]
        )
        for station in job.get("reference", [])
    }
    if not (keys := job["vehicle"][0].get("imu")):
        return sky, references, no_imu
    layout = ImuLayout(tuple(keys["columns"]), keys["time"], keys["accel_unit"], keys["gyro_unit"])
    near_ns = int(observations_of(folder / "rover.rnx.gz").epochs.time_ns[0])
    imu = Imu.concat(list(read_imu(str(folder / keys["files"][0]), layout, near_ns=near_ns, warn=ignore)))
    setup = ImuSetup(lever_arm_b_m=tuple(keys["lever_arm_m"]), layout=layout)
    return sky, references, lambda fixes: Navigator(setup).step(imu, fixes, Positions.empty(), END_NS, ignore)


def run(name: str, folder: Path, flags: list[str]) -> dict[tuple[int, str, str], int | None]:
    sky, references, navigate = surroundings(name)
    settings = Settings(method="rounding" if "--method=rounding" in flags else "joint")
    observations = observations_of(folder / "rover.rnx.gz")
    slips = mend_vehicle(observations, sky, references, no_imu if "--no-imu" in flags else navigate, settings)
    rows = zip(slips.time_ns.tolist(), slips.satellite, slips.signal, slips.status, slips.cycles.tolist(), strict=True)
    return {
        ((time_ns + 500_000) // 1_000_000, satellite_name(satellite), signal_name(signal)): None
        if status == RESET
        else n
        for time_ns, satellite, signal, status, n in rows
    }


def print_trials(seed: int) -> None:
    script = scoring_script()
    print("| Set | Options | Gap, s |", " | ".join(COLUMNS), "|")
    for name, keep, flags, runs, gaps_s in TRIALS:
        options = " ".join([f"--keep {keep}"] * bool(keep) + [f"--runs {runs}"] * (runs != 2) + flags)
        for gap_s in gaps_s:
            score = script.trial(DATA / name, gap_s, runs, seed, keep, flags, run=partial(run, name))
            print(f"| {name} | {options} | {gap_s} |", " | ".join(str(score[key]) for key in COLUMNS), "|", flush=True)


def least_cpu_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(5):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def print_times() -> None:
    drive = observations_of(DATA / "drive-multi/rover.rnx.gz")
    sky, references, navigate = surroundings("drive-multi")
    inertial = navigate(Screener(Settings()).step(drive, sky, END_NS, ignore).fixes)
    day_sky = Sky(Products((read_orbits(str(DATA / "europe/igs18782.sp3")),)))
    world = simulate_world(5 * 3600, systems="G")
    hours, hours_sky = simulate_observations(world, simulate_van(world)), Sky(world.constellation.products)
    work = {
        "drive-multi, all systems": partial(mend_vehicle, drive, sky, references, lambda _: inertial, Settings()),
        "5 h at 1 Hz, GPS, simulated": partial(mend_vehicle, hours, hours_sky, {}, no_imu, Settings()),
    }
    for name in "m0se", "zimj":
        day = observations_of(DATA / f"europe/{name}0050.16o.Z", "G")
        work[f"{name.upper()}, 24 h at 30 s, GPS"] = partial(mend_station, day, day_sky, None)
    print("\n| Screening and repair | CPU, s |")
    for name, each in work.items():
        print(f"| {name} | {least_cpu_s(each):.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    print_trials(parser.parse_args().seed)
    print_times()
