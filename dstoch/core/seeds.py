"""Independent seeds, derived from a step's seed."""

import hashlib


def derive_seed(seed: int, purpose: str) -> int:
    """Return the seed for one purpose. The purposes in use are part of the store format."""
    return int.from_bytes(hashlib.blake2b(f"{seed}:{purpose}".encode(), digest_size=12).digest(), "little")
