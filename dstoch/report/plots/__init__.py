"""The plots of each kind of result. A module names those that a result allows, and draws one when asked."""
