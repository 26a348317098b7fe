"""Blend: the smoothed INS is tied to each vehicle's trajectory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam

from slipmend.navigation.inertial.blender import blend
from slipmend.schemas.elements import Drive
from slipmend.schemas.faults import InputError, Notice
from slipmend.transforms.context import Context
from slipmend.transforms.gather import Gather, heading
from slipmend.transforms.keys import spread
from slipmend.transforms.remarks import Notebook

_NO_RATE = Notice(
    "rate_without_imu",
    "Without an IMU the trajectory has the receiver's epochs, not the rate asked for.",
    "Give the vehicle an IMU, or leave out --rate.",
)


class Blend(beam.PTransform):
    """Takes (whole `Drive`s, Navigate's IMU samples), and gives the drives with their final trajectories."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context

    def expand(self, inputs: Any) -> Any:
        drives, imu = inputs
        headings = drives | "ByVehicle" >> spread(lambda drive: [heading(drive.vehicle.id, drive, drive.imu_pieces)])
        return (
            (headings, imu | "AsKeyed" >> spread(lambda piece: [piece]))
            | beam.Flatten()
            | "Gather" >> beam.ParDo(Gather())
            | "Smooth" >> beam.Map(blend_drive, self.context)
        )


def blend_drive(contents: Sequence[Any], context: Context) -> Drive:
    drive = next(content for content in contents if isinstance(content, Drive))
    pieces = dict(content for content in contents if not isinstance(content, Drive))
    notebook, track, rate_hz = Notebook(), drive.trajectory, context.settings.rate_hz
    notebook.add(drive.remarks)
    if drive.vehicle.imu and pieces and not notebook.fault:
        with notebook.catching():
            imu = (pieces[number].open() for number in sorted(pieces))
            try:
                track = blend(drive.vehicle.imu, drive.imu_time_offset_s, imu, track, rate_hz, notebook.warn)
            except InputError as error:  # The repairs and the GNSS track are sound without it.
                notebook.warn(Notice("not_blended", "The IMU was left out of the trajectory.", str(error)))
    elif rate_hz and not drive.vehicle.imu:
        notebook.warn(_NO_RATE)
    return replace(drive, trajectory=track, remarks=notebook.tear_off())
