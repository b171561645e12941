"""A large argument that counts its unpicklings per process. Workers import this, so keep it small."""

import collections
import uuid

_unpickle_counts = collections.Counter()


class Payload:
    def __init__(self):
        self.name, self.padding = uuid.uuid4(), bytes(100_000)

    def __setstate__(self, state):
        vars(self).update(state)
        _unpickle_counts[self.name] += 1


def count_unpicklings(payload, key):
    return _unpickle_counts[payload.name], key
