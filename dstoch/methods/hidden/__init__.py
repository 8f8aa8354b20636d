"""Hidden non-Markovian models (Buchholz, Krull and Horton, 2011): Petri nets of which only a log of symbols is seen."""
