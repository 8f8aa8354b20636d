"""Inference for hidden non-Markovian models (Buchholz, Krull and Horton, 2011).

The model is a stochastic Petri net of which only a log of timed symbols is seen. `net` and `event_log` describe the
input, `proxels` enumerates the hidden states, `likelihood` sums over them, `search` and `polynomial` estimate the
unknowns, and `causes` says which transition caused each event.
"""
