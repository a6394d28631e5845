def read_files(root: int, paths: bytes, sizes: bytes, into: memoryview, /) -> int:
    """Lay files end to end in the buffer, and return how many bytes that filled.

    Each path ends in a zero byte, and each size is 64 bits, little-endian. It stops before a file
    that does not fit, cannot be read or has another size. Entries of size 0 are not looked at.
    """
