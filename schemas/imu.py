"""An inertial unit: how the job describes it, its samples, and what calibration finds."""

from dataclasses import dataclass, field

import numpy as np

from slipmend.schemas.table import Array, Table, column

STANDARD_GRAVITY_M_S2 = 9.80665


@dataclass(frozen=True)
class ImuLayout:
    """How to read the IMU's tables. The fields are job keys; None is a key left out."""

    columns: tuple[str, ...] | None = None
    time: str | None = None
    accel_unit: str | None = None
    gyro_unit: str | None = None


@dataclass(frozen=True)
class ImuSetup:
    grade: str = "consumer"
    noise: dict[str, float] = field(default_factory=dict)  # job keys that override the grade's values
    lever_arm_b_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # from the IMU to the antenna
    time_offset_s: float | None = 0.0  # added to the time stamps; None: estimate it
    layout: ImuLayout = ImuLayout()


@dataclass(frozen=True, eq=False)
class Imu(Table):
    """Rates at the instants `time_ns`, in the IMU's own axes. Increments are mean rates at mid-interval."""

    force_b_m_s2: Array = column(np.float32, 3)
    rate_b_rad_s: Array = column(np.float32, 3)
