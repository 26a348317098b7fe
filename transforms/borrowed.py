"""The references' phases as the filters take them: each row once."""

from slipmend.schemas.elements import VehicleLeg
from slipmend.schemas.phases import Repaired


class Borrowed:
    def __init__(self) -> None:
        self._newest: dict[str, int] = {}

    def new_rows(self, leg: VehicleLeg) -> dict[str, Repaired]:
        rows = dict.fromkeys(leg.vehicle.references, Repaired.empty())
        for loan in leg.loans:
            fresh = {number: parcel for number, parcel in loan.legs if number > self._newest.get(loan.station, -1)}
            if fresh:
                rows[loan.station] = Repaired.concat([parcel.open() for parcel in fresh.values()])
                self._newest[loan.station] = max(fresh)
        return rows
