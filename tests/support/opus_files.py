"""Writing a made-up spectrum in the layout of an OPUS file: a header, a directory, and blocks."""

import struct

import numpy as np

_BLOCK_TYPES = {"absorbance": 4, "transmittance": 5, "reflectance": 12}
_DIRECTORY, _SAMPLE_ORIGIN, _RESULT, _STATUS = 13 << 10, 10 << 4, 0b1111, 1 << 4


def _parameters(**values):
    packed = b""
    for key, value in values.items():
        if isinstance(value, str):
            code, content = 2, value.encode().ljust(len(value) // 4 * 4 + 4, b"\0")
        else:
            code, content = (0, struct.pack("<i", value)) if isinstance(value, int) else (1, struct.pack("<d", value))
        packed += struct.pack("<4s2h", key.encode(), code, len(content) // 2) + content
    return packed + b"END\0" + bytes(4)


def opus_bytes(values, first_cm=4000.0, last_cm=500.0, kind="absorbance", sample="soil"):
    values = np.asarray(values, "<f4")
    extremes = {"MNY": float(values.min()), "MXY": float(values.max())}
    result = _BLOCK_TYPES[kind] << 10 | _RESULT
    blocks = {
        result: values.tobytes(),
        result | _STATUS: _parameters(DPF=1, NPT=len(values), FXV=first_cm, LXV=last_cm, CSF=1.0, DXU="WN", **extremes),
        _SAMPLE_ORIGIN: _parameters(SNM=sample),
    }
    most_blocks, directory_start = 40, 24
    directory = struct.pack("<3i", _DIRECTORY, 3 * most_blocks, directory_start)
    start = directory_start + 12 * most_blocks
    for block_type, content in blocks.items():
        directory += struct.pack("<3i", block_type, len(content) // 4, start)
        start += len(content)
    header = b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622.0, directory_start, most_blocks, len(blocks) + 1)
    return header + directory.ljust(12 * most_blocks, b"\0") + b"".join(blocks.values())
