"""Made-up content that compresses, and changes, as the real kinds do."""

import numpy as np


def weights(size, seed=0):
    """In bfloat16."""
    numbers = np.random.default_rng(seed).normal(0, 0.1, size // 2).astype("<f4")
    return (numbers.view("<u4") >> 16).astype("<u2").tobytes()


def moved(data, share=0.015, seed=1):
    """Some of the weights go one step up."""
    numbers = np.frombuffer(data, "<u2")
    return (numbers + (np.random.default_rng(seed).random(len(numbers)) < share)).tobytes()


def text(size, seed=0):
    rng = np.random.default_rng(seed)
    words = [rng.bytes(length).hex().encode() for length in rng.integers(2, 6, 200)]
    return b" ".join(words[each] for each in rng.integers(0, 200, size // 4))[:size]
