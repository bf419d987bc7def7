"""Save what M2aia reads from an imzML. It has a process to itself, since its refusals are crashes.

python peers/read_with_m2aia.py IN.imzML OUT.json MZ HALF_WIDTH
"""

import json
import sys
from pathlib import Path

import m2aia


def main(source, target, mz, half_width):
    image = m2aia.ImzMLReader(source)
    spectra = [
        [image.GetSpectrumPosition(n).tolist(), *(part.tolist() for part in image.GetSpectrum(n))]
        for n in range(image.GetNumberOfSpectra())
    ]
    image.SetPooling("Sum")
    found = {
        "shape": image.GetShape().tolist(),
        "spacing_mm": image.GetSpacing().tolist(),
        "spectra": spectra,
        "ion": image.GetArray(float(mz), float(half_width))[0].tolist(),
    }
    Path(target).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
