"""Maximum simulated likelihood (Nicolai and Koning, 2006, section 2.2), from a rough start to intervals.

`search` runs the stages in turn: the three of `maximum`, which find the estimate, and then `profiles`.
Points are in unbounded coordinates, in which one unit changes a parameter by about a factor of e.
"""
