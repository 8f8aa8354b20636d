"""Availability and importance of repairable systems (Huseby, Natvig, Gåsemyr, Skutlaberg and Isaksen, 2010)."""
