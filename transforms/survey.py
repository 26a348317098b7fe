"""Survey: the coordinates of the references that the job gives none."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam

from slipmend.navigation.gnss.positioning.survey import survey
from slipmend.schemas.elements import Remarks, StationLeg, StationSite
from slipmend.schemas.job import Reference
from slipmend.schemas.phases import Repaired
from slipmend.schemas.positions import Site
from slipmend.transforms.context import Context
from slipmend.transforms.gather import Gather, heading, part
from slipmend.transforms.keys import Keyed, spread
from slipmend.transforms.remarks import Notebook


class Survey(beam.PTransform):
    """`StationLeg`s in; a `StationSite` out for each reference that is to be surveyed."""

    def __init__(self, context: Context, references: Sequence[Reference]) -> None:
        super().__init__()
        self.context, self.unknown = context, [station for station in references if station.marker_e_m is None]

    def expand(self, legs: Any) -> Any:
        return (
            legs
            | "ToUnknown" >> spread(partial(_for_surveys, self.unknown))
            | "Gather" >> beam.ParDo(Gather())
            | "Solve" >> beam.Map(survey_station, self.context)
        )


def survey_station(legs: Sequence[StationLeg], context: Context) -> StationSite:
    legs = sorted(legs, key=lambda leg: leg.number)
    stations = {leg.station.id: leg.station for leg in legs}
    unknown = next(station for station in stations.values() if station.marker_e_m is None)
    notebook, site = Notebook(), None
    notebook.add(Remarks(fault=next((leg.remarks.fault for leg in legs if leg.remarks.fault), None)))
    if not notebook.fault:
        with notebook.catching(f"reference {unknown.id}"):
            whole = {
                name: Repaired.concat([leg.repaired.open() for leg in legs if leg.station.id == name])
                for name in (unknown.id, *unknown.surveyed_from)
            }
            sites = {name: Site(marker) for name in unknown.surveyed_from if (marker := stations[name].marker_e_m)}
            own, sky = whole.pop(unknown.id), context.products.sky()
            site = survey(context.settings, unknown.id, own, whole, sites, sky, notebook.warn)
    return StationSite(unknown, site, notebook.tear_off())


def _for_surveys(unknown: Sequence[Reference], leg: StationLeg) -> Iterator[Keyed]:
    for target in unknown:
        if leg.station.id == target.id or leg.station.id in target.surveyed_from:
            if leg.is_last:
                yield heading(target.id, leg, leg.number, 1 + len(target.surveyed_from), leg.station.id == target.id)
            else:
                yield part(target.id, leg)
