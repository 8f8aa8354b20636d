"""Maximum simulated likelihood (Nicolai and Koning, 2006, section 2.2), from a rough start to intervals."""
