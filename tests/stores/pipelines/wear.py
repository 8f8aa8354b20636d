def wear(rng, times, speed):
    return {"depth": speed * times * rng.random(), "hits": rng.integers(0, 5, len(times)).cumsum()}
