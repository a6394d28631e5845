#!/usr/bin/env python3
"""Decoding a segment of fully coded packets from Python, beside the `raptorq` package. One core.

Packets are made beforehand. The clock runs from making the decoder to holding all the bytes,
page faults included, with `add` and `solve` for each packet and `flush` at the end. Every result
is compared with the source. Classes arrive in two ways:

  paper     independent draws by p
  holders   4 complete holders with rates 1:2:3:4, each drawing by p without replacement

A repair is a segment whose packets lie uncoded in their places, but for a few that bridge packets
make up for. Its memory is in use already, so it has no page faults.
"""

import argparse
import statistics
import sys
import time

import numpy as np
import raptorq

from sncpeer import gf
from sncpeer.coding.burst import Burst
from sncpeer.coding.decoder import Decoder
from sncpeer.coding.spec import DEFAULT_CODE, parse_code


def paper(code, rng):
    while True:
        yield int(rng.choice(len(code.p), p=code.p))


def holders(code, rng):
    sent = np.zeros((4, len(code.p)))
    while True:
        ledger = sent[rng.choice(4, p=[0.1, 0.2, 0.3, 0.4])]
        load = ledger / code.p
        weights = np.where(np.isclose(load, load.min()), code.p, 0)
        c = int(rng.choice(len(code.p), p=weights / weights.sum()))
        ledger[c] += 1
        yield c


def coded(code, source, c, rng):
    row, payload = rng.bytes(code.sizes[c]), bytearray(source.shape[1])
    gf.multiply(row, [source[i] for i in code.classes[c]], [payload], len(payload))
    return Burst(c, 1, row, memoryview(payload))


def encode(code, source, arrivals, rng):
    """As many packets as back-substitution alone needs, which is enough for either decoder."""
    bursts, probe = [], Decoder(code, 0, inactivation=False)
    while not probe.complete:
        bursts.append(coded(code, source, next(arrivals), rng))
        probe.add(bursts[-1])
    return bursts


def decode(code, source, bursts, inactivation):
    start = time.perf_counter()
    decoder, received = Decoder(code, source.shape[1], inactivation), 0
    while not decoder.solve():
        decoder.add(bursts[received])
        received += 1
    decoder.flush()
    seconds = time.perf_counter() - start
    if not np.array_equal(decoder.data, source):
        sys.exit("sncpeer decoded the wrong bytes")
    return source.size / seconds / 1e6, received / code.k - 1, decoder.complexity


def repair(code, source, missing, rng):
    """The first `missing` packets of one block are lacking."""
    data, width, d = source.copy(), source.shape[1], code.block_size
    short = int(rng.integers(code.blocks))
    data[short * d : short * d + missing] = 0
    bursts, probe = [], Decoder(code, 0)
    for c in range(code.blocks):
        first = missing * (c == short)
        place = data[c * d + first : (c + 1) * d].data.cast("B")
        bursts.append(Burst(c, d - first, None, place, first))
        probe.add(bursts[-1])
    while not probe.solve():
        ranks = probe.state()
        c = next(c for c in range(code.blocks, len(ranks)) if ranks[c] < code.sizes[c])
        bursts.append(coded(code, source, c, rng))
        probe.add(bursts[-1])
    start = time.perf_counter()
    decoder = Decoder(code, width, data=data)
    for burst in bursts:
        decoder.add(burst)
        decoder.solve()
    decoder.flush()
    seconds = time.perf_counter() - start
    if not np.array_equal(data, source):
        sys.exit("sncpeer repaired the wrong bytes")
    extra = sum(burst.count for burst in bursts) / code.k - 1
    return source.size / seconds / 1e6, extra, decoder.complexity


def decode_raptorq(source, trials):
    """Repair packets only: its source packets, like our uncoded ones, need no decoding."""
    (k, width), data = source.shape, source.tobytes()
    while width >= 1 << 16:  # its symbols have 16 bits of length
        k, width = 2 * k, width // 2
    packets = raptorq.Encoder.with_defaults(data, width).get_encoded_packets(k + 16)
    # A packet opens with its source block and its number; the source packets are numbered first.
    blocks = {}
    for packet in packets:
        blocks.setdefault(packet[0], []).append(packet)
    repair = [
        p for group in zip(*(b[-k - 16 :] for b in blocks.values()), strict=True) for p in group
    ]
    for _ in range(trials):
        start = time.perf_counter()
        decoder, result, received = raptorq.Decoder.with_defaults(len(data), width), None, 0
        while result is None:
            result = decoder.decode(repair[received])
            received += 1
        seconds = time.perf_counter() - start
        if result != data:
            sys.exit("raptorq decoded the wrong bytes")
        yield len(data) / seconds / 1e6, received / k - 1


def report(name, results):
    rates, overheads, *complexity = zip(*results, strict=True)
    operations = f"{statistics.mean(*complexity):6.1f} operations per symbol" if complexity else ""
    print(
        f"{name:28}{statistics.median(rates):6.0f} MB/s ({min(rates):.0f} to {max(rates):.0f})"
        f"{statistics.mean(overheads):8.2%} overhead{operations}"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--code", default=DEFAULT_CODE)
    parser.add_argument("--packet-bytes", type=int, default=65536)
    parser.add_argument("--trials", type=int, default=15)
    args = parser.parse_args()
    code, rng = parse_code(args.code), np.random.default_rng(0)
    source = rng.integers(0, 256, (code.k, args.packet_bytes), np.uint8)
    print(f"{code.spec}, packets of {args.packet_bytes} bytes, kernel {gf.kernel()}")
    for arrivals in (paper, holders):
        plain, ours = [], []
        for _ in range(args.trials):
            bursts = encode(code, source, arrivals(code, rng), rng)
            plain.append(decode(code, source, bursts, inactivation=False))
            ours.append(decode(code, source, bursts, inactivation=True))
        report(f"{arrivals.__name__}, back-substitution", plain)
        report(f"{arrivals.__name__}, inactivation", ours)
    if code.spec == parse_code(DEFAULT_CODE).spec:  # its bridges cover every packet
        for missing in 1, 16:
            trials = [repair(code, source, missing, rng) for _ in range(args.trials)]
            report(f"repair of {missing}", trials)
    report("raptorq", decode_raptorq(source, args.trials))


if __name__ == "__main__":
    main()
