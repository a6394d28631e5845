"""How much of an unfinished TLS record has arrived. OpenSSL holds those bytes, and does not say."""

_HEADER = 5  # bytes, of which the last two are the length of the rest


class Records:
    def __init__(self) -> None:
        self.unfinished = 0
        self._left = 0  # of the record under way, once its header is whole
        self._header = b""  # until it is

    def follow(self, data: bytes) -> None:
        """Take the next bytes of the stream."""
        at, end = self._left, len(data)
        if at > end:
            self._left, self.unfinished = at - end, self.unfinished + end
            return
        self.unfinished = 0
        while at < end:
            start = at - len(self._header)
            header = self._header + data[at : start + _HEADER]
            if len(header) < _HEADER:
                self._header, self._left, self.unfinished = header, 0, len(header)
                return
            self._header = b""
            at = start + _HEADER + int.from_bytes(header[3:])
            self.unfinished = end - start if at > end else 0
        self._left = at - end
