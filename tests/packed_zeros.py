"""A small zlib stream that unpacks to far more."""

import zlib


def packed_zeros(mebibytes):
    packer = zlib.compressobj(1)
    return b"".join([*(packer.compress(bytes(2**20)) for _ in range(mebibytes)), packer.flush()])
