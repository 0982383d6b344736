"""Image, self-calibrate with CASA, and image in full polarization.

    python tasks/reduce_connected_array.py TARGET.ms PREFIX IMSIZE CELL

It needs the 'casa' extra. It works on a copy, PREFIX.ms, and leaves TARGET.ms as it is.
"""

import sys
from pathlib import Path

from casatasks import applycal, gaincal, imstat, split

from casapurify import tpolsara, tpurify

if len(sys.argv) != 5:
    sys.exit(__doc__)
target, prefix, imsize, cell = sys.argv[1:]
vis = f"{prefix}.ms"
grid = {"imsize": int(imsize), "cell": cell, "weighting": "briggs", "robust": 0.5}

Path(prefix).parent.mkdir(parents=True, exist_ok=True)
split(target, vis, datacolumn="all")
first = tpurify(vis, f"{prefix}.first", savemodel="modelcolumn", **grid)
gaincal(vis, f"{prefix}.phases", gaintype="T", calmode="p", solint="inf")
applycal(vis, gaintable=[f"{prefix}.phases"], calwt=False, applymode="calonly")
final = tpolsara(vis, f"{prefix}.final", startmodel=first["outputs"]["model"], **grid)

print(f"Noise in I: {first['noise']['I']:.3g} Jy/beam before, {final['noise']['I']:.3g} after")
print(f"Peak polarized intensity: {imstat(final['outputs']['poli'])['max'][0]:.3g} Jy/beam")
print(f"The picture is {final['outputs']['png']}")
