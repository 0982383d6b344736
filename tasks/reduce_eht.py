"""From the EHT's public M87 files to the polarized ring: python tasks/reduce_eht.py PREFIX BAND.uvfits [BAND.uvfits]"""

import sys

from casapurify import tmeasure, tpolsara

if len(sys.argv) < 3:
    sys.exit(__doc__)
prefix, *bands = sys.argv[1:]

summary = tpolsara(bands, prefix, selfcal="ap", leakage="all")
ring = tmeasure(summary["outputs"]["model"], blur="20uas", ringblur="5uas")

print(f"Diameter {ring['diameter']:.1f} {ring['unit']}, brightest at {ring['orientation']:.0f} deg east of north")
print(f"<|m|> {ring['m_avg']:.1%}, |m|net {ring['m_net']:.1%}")
print(f"beta2 {ring['beta2_amplitude']:.3f} at {ring['beta2_phase']:.0f} deg")
for station, hands in summary["dterms"].items():
    print(f"{station}: D_R {100 * complex(*hands['R']):.1f}%, D_L {100 * complex(*hands['L']):.1f}%")
print(f"The picture is {summary['outputs']['png']}")
