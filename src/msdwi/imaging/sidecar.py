"""The sidecar's account of a raw scan, in BIDS terms and units where BIDS has them."""

from typing import Any

from msdwi.convert.store import Store
from msdwi.data.acquisition import ky_of


def acquisition_facts(store: Store) -> dict[str, Any]:
    scan = store.scan
    acquisition = scan.acquired
    facts = {
        "SourceFormat": scan.format,
        "NumberShots": len(acquisition.usual),
        "PartialFourier": round(acquisition.partial_fourier, 4),
        "Averages": scan.averages,
        "ReceiveCoils": scan.coils,
        "VirtualCoils": store.coils,
        "AcquiredLines": len(ky_of(acquisition.usual)),
        "EncodedLines": acquisition.rows,
        "InPlaneAcceleration": round(scan.echo_step / len(acquisition.usual), 2),
        "MultibandAccelerationFactor": acquisition.bands if acquisition.bands > 1 else None,
        **scan.encoding_facts(),
        "EchoTime": scan.echo_time_ms and scan.echo_time_ms / 1000,
        "RepetitionTime": scan.repetition_time_ms and scan.repetition_time_ms / 1000,
        "MagneticFieldStrength": scan.field_strength_t,
    }
    return {key: value for key, value in facts.items() if value is not None}
