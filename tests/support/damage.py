"""The ways in which a disk, a log cleaner or half a copy damages a file."""

import os


def flip(file, rng):
    content = bytearray(file.read_bytes())
    if content:
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    file.write_bytes(content)


def cut(file, rng):
    os.truncate(file, int(file.stat().st_size * rng.uniform(0.2, 0.8)))


def delete(file, rng):
    file.unlink()


HARMS = [flip, cut, delete]
