"""A model that a test can hold up in mid-run, so that a fault strikes there however slow or busy the machine is."""

import os
import time


def wear(rng, times):
    block, place = divmod(int(rng.bit_generator.state["state"]["counter"][-1]), 512)
    folder = os.environ.get("DSTOCH_TEST_HOLD")
    while folder and block and not place and block >= int(os.readlink(f"{folder}/limit")):
        os.makedirs(f"{folder}/held/{os.getpid()}", exist_ok=True)
        time.sleep(0.05)
    return {"wear": times * rng.random(len(times))}
