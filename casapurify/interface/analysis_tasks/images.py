"""The parameters that say which images tplot and tstat read."""

from casapurify.interface import parsers as to
from casapurify.interface.declaration import REQUIRED, Parameter

IMAGENAME = Parameter(
    "imagename",
    default=REQUIRED,
    dtype="File",
    parse=to.path,
    doc="The `imagename` of a run, or any Stokes cube as a FITS file or a CASA image. The outputs of `tclean` serve "
    "too.",
    # A run's name is no file, but its folder must be there.
    mount={"must_exist": False, "path_policies": {"access_parent": True}},
)
CHANNEL = Parameter(
    "channel",
    default="",
    dtype="int",
    parse=to.optional(to.integer(0)),
    doc="One channel of a cube, from 0, in place of all of them.",
)
