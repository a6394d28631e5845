import numpy as np
from numpy.typing import NDArray

def checksums(data: memoryview, width: int, into: NDArray[np.uint64], /) -> None: ...
def search(
    data: memoryview,
    width: int,
    sums: NDArray[np.uint64],
    filter: NDArray[np.uint64],
    places: NDArray[np.int64],
    origin: int,
    /,
) -> bool: ...
