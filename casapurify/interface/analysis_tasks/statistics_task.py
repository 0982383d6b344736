"""tstat: its parameters and its work."""

from typing import Any

from casapurify.errors import ParameterError
from casapurify.interface import parsers as to
from casapurify.interface.analysis_tasks.images import CHANNEL, IMAGENAME
from casapurify.interface.declaration import MADE_IN_ITS_FOLDER, REQUIRED, Group, Parameter, Values


def _regions(value: Any) -> tuple[str, ...]:
    if not (regions := to.texts(value)) or any(map(to.is_blank, regions)):
        raise ParameterError("give a region, such as 'circle[[64pix, 64pix], 10arcsec]', or a file of them")
    return regions


GROUPS = (
    Group(
        "Image and regions",
        (
            IMAGENAME,
            Parameter(
                "region",
                default=REQUIRED,
                dtype="Union[File, str, List[File], List[str]]",
                parse=_regions,
                doc="A CRTF or DS9 region, as text or as a file, or a list of them. The shapes of one are summed "
                "together.",
            ),
            Parameter(
                "separate",
                default=False,
                dtype="bool",
                parse=to.boolean,
                doc="Measure each shape of a region by itself, and return a list.",
            ),
            CHANNEL,
        ),
    ),
    Group(
        "Table",
        (
            Parameter(
                "outfile",
                default="",
                dtype="File",
                parse=to.optional(to.file_ending_in(".csv", ".ecsv", ".fits", ".tex")),
                doc="A table with a row for each region, as CSV, ECSV, FITS or LaTeX by its suffix. An earlier one is "
                "replaced.",
                mount=MADE_IN_ITS_FOLDER,
            ),
        ),
    ),
)


def measure(values: Values, given: Values) -> dict[str, float] | list[dict[str, float]]:
    # These load the numerics.
    from casapurify.io.images.image_set import open_images
    from casapurify.io.images.regions import region_text, shapes_of
    from casapurify.io.sources.region_table import write_region_table
    from casapurify.run.region_statistics import RegionMeter

    regions = list(map(region_text, values["region"]))
    if values["separate"]:
        regions = [shape for region in regions for shape in shapes_of(region) or [region]]
    meter = RegionMeter(open_images(values["imagename"]), values["channel"])
    rows = [
        meter.measure(region, f"Region {number}" if len(regions) > 1 else "The region")
        for number, region in enumerate(regions)
    ]
    if values["outfile"]:
        write_region_table(values["outfile"], rows)
    return rows if values["separate"] or to.is_sequence(given["region"]) else rows[0]
