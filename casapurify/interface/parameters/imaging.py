"""Which parameters tpurify and tpolsara have, and in what order."""

from casapurify.interface.parameters import calibration, data, image, running, solving

TPURIFY = (
    data.FILES,
    data.SELECTION,
    image.image_group(image.SEPARATE_STOKES),
    image.SPECTRAL_AXIS,
    image.WEIGHTING,
    image.PRIMARY_BEAM,
    solving.SKY_MODEL,
    solving.DECONVOLUTION,
    calibration.SELF_CALIBRATION,
    calibration.KNOWN_CALIBRATION,
    running.OUTPUTS,
    running.COMPUTING,
)
TPOLSARA = (
    data.FILES,
    data.SELECTION,
    image.image_group(image.JOINT_STOKES),
    image.SPECTRAL_AXIS,
    image.WEIGHTING,
    image.PRIMARY_BEAM,
    solving.SKY_MODEL,
    solving.DECONVOLUTION,
    solving.POLARIZATION,
    calibration.SELF_CALIBRATION,
    calibration.KNOWN_CALIBRATION,
    calibration.INSTRUMENTAL_POLARIZATION,
    running.OUTPUTS,
    running.COMPUTING,
)
FOREIGN = {
    parameter.name: "it belongs to tpolsara"
    for group in (solving.POLARIZATION, calibration.INSTRUMENTAL_POLARIZATION)
    for parameter in group.parameters
}
