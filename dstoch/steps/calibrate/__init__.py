"""The `calibrate` step: the parameters of a simulated model, estimated from readings."""
